"""Reading recordings and writing results. Bad input raises a one-line `ValueError`."""

# ruff: noqa: F401
from .positions import Positions, read_positions
from .reading import read, read_array
from .recordings import Selection, open_recording, open_sensors
from .writing import check_writable, write_arrays
