"""Reading recordings and writing results. Bad input raises a one-line `ValueError`."""

from .arrays import read, read_array
from .channels import Selection, open_sensors
from .iq import check_not_pairs
from .limits import MAX_ELEMENTS
from .positions import Positions, read_positions
from .recordings import OpenRecording, open_recording
from .text import read_text
from .writing import check_writable, write_arrays

__all__ = [
    "MAX_ELEMENTS",
    "OpenRecording",
    "Positions",
    "Selection",
    "check_not_pairs",
    "check_writable",
    "open_recording",
    "open_sensors",
    "read",
    "read_array",
    "read_positions",
    "read_text",
    "write_arrays",
]
