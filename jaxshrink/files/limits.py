"""Size limits, checked before anything is allocated."""

import math

from .errors import Refusal

MAX_ELEMENTS = 2**28


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse an array of more than `MAX_ELEMENTS` numbers."""
    if math.prod(shape) > MAX_ELEMENTS:
        raise Refusal(
            f"an array of shape {shape} is too large (the limit is {MAX_ELEMENTS:,} numbers); "
            "save a smaller part of it"
        )


def check_text_size(size: int) -> None:
    """Refuse text that could hold too many numbers, at one digit and one delimiter each."""
    if size > 2 * MAX_ELEMENTS:
        raise Refusal(
            f"{size:,} bytes of text is too large (the limit is {2 * MAX_ELEMENTS:,}); "
            "use a smaller file, or a binary format for data"
        )
