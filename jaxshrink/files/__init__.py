"""Reading recordings and writing results. Bad input raises a one-line `ValueError`."""

from .arrays import read, read_array
from .limits import MAX_ELEMENTS
from .recordings import Recording, open_recording
from .text import read_text
from .writing import check_writable, write_arrays

__all__ = [
    "MAX_ELEMENTS", "Recording", "check_writable", "open_recording", "read", "read_array",
    "read_text", "write_arrays",
]  # fmt: skip
