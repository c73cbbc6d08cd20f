"""Reading recordings and writing results. Bad input raises a one-line `ValueError`."""

from .arrays import read_array
from .limits import MAX_ELEMENTS
from .text import read_text
from .writing import check_writable, write_arrays

__all__ = ["MAX_ELEMENTS", "check_writable", "read_array", "read_text", "write_arrays"]
