"""Size limits, checked before anything is allocated."""

import math

from .errors import Refusal

MAX_ELEMENTS = 2**28
MAX_METADATA = 2**26

# Sampled signals hold noise and shrink a few times at most, while a bomb shrinks a thousandfold.
# Small archives are exempt, because a synthetic tone shrinks as well as a bomb does.
MAX_EXPANSION = 200
FREE_EXPANSION = 2**28


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse an array of more than `MAX_ELEMENTS` numbers."""
    if math.prod(shape) > MAX_ELEMENTS:
        raise Refusal(
            f"an array of shape {shape} is too large (the limit is {MAX_ELEMENTS:,} numbers); "
            "save a smaller part of it"
        )


def check_archive(packed: int, unpacked: int, metadata: int) -> None:
    """Refuse an archive of `packed` bytes that unpacks to far more than a recording would."""
    remedy = "if you trust it, unpack it yourself and read the files inside"
    if unpacked > max(FREE_EXPANSION, MAX_EXPANSION * packed):
        raise Refusal(f"unpacks to over {MAX_EXPANSION} times its size; {remedy}")
    if metadata > MAX_METADATA:  # It would fill the memory once it is parsed.
        raise Refusal(f"holds over {MAX_METADATA:,} bytes of metadata; {remedy}")


def check_text_size(size: int) -> None:
    """Refuse text that could hold too many numbers, at one digit and one delimiter each."""
    if size > 2 * MAX_ELEMENTS:
        raise Refusal(
            f"{size:,} bytes of text is too large (the limit is {2 * MAX_ELEMENTS:,}); "
            "use a smaller file, or a binary format for data"
        )
