"""Reading recordings and writing results. Bad input raises a one-line `ValueError`."""

from .positions import Positions as Positions
from .positions import read_positions as read_positions
from .reading import read as read
from .reading import read_array as read_array
from .recordings import Selection as Selection
from .recordings import open_recording as open_recording
from .recordings import open_sensors as open_sensors
from .text import read_text as read_text
from .writing import check_writable as check_writable
from .writing import write_arrays as write_arrays
