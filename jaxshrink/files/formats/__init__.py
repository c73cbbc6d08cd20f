"""One module for each format, which lists the arrays in a file without loading them."""
