"""The command line, plots, files and `fit`: what people call directly."""
