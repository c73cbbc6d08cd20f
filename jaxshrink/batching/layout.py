"""How a batch is laid out on the devices, and the few sizes to which it is padded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxshrink.core import cusolver

MOST_LANES = 8192  # A round figure: some 60 matrices for each of an H100's multiprocessors.
_NARROWER = 64  # The full width over that of the program for subsets and stragglers.


def padded_size(count: int) -> int:
    """The least of 8, 16, 32, 48, 64, 96, 128, ... that holds `count`.

    Past 4,096 the work outweighs a compilation, so there are four sizes to the octave.
    """
    octave = max(8, 1 << (count - 1).bit_length())
    step = octave if octave <= 32 else octave // (4 if octave <= 4096 else 8)
    return -(-count // step) * step


def accelerated(devices: Sequence[Any]) -> bool:
    """Whether these devices want wide batches that move in step."""
    return devices[0].platform != "cpu"


def working_bytes(devices: Sequence[Any], rows: int, sensors: int, itemsize: int = 16) -> int:
    """A generous bound on the memory that one problem takes.

    `itemsize` is the bytes of a number, times the methods or looks that each hold their own copy.
    Those share one decomposition, and so one workspace.
    """
    numbers = 12 * rows * sensors + 10 * sensors**2 + 4 * min(32 * rows, 2**22)
    return numbers * itemsize + accelerated(devices) * cusolver.workspace(min(rows, sensors))


@dataclass(frozen=True)
class Layout:
    """The shape of one call: each device runs up to `batches` vmapped batches of `lanes`.

    Attributes:
        devices: those of this process. No program spans processes.
        lanes: problems side by side.
        batches: the most in one call. Their number is traced, so unused ones cost no work.
        in_step: whether lanes are also estimated side by side. If not, they are loaded and scored
            at once but estimated one after another, so that none waits for a slower one.
        optimised: whether the work is enough to repay the compiler for optimising its code.
    """

    devices: tuple[Any, ...]
    lanes: int
    batches: int
    in_step: bool
    optimised: bool = True

    @classmethod
    def wide(cls, devices: tuple[Any, ...], problems: int, each: int, budget: int) -> "Layout":
        """For accelerators: one batch, as wide as there are `problems` and `budget` bytes for.

        `each` is a guess at one problem's bytes. The runner narrows a batch that needs more.
        """
        share = padded_size(-(-problems // len(devices))) if problems > 1 else 1
        return cls(devices, max(1, min(share, MOST_LANES, budget // each)), 1, in_step=True)

    @property
    def width(self) -> int:
        return len(self.devices) * self.lanes

    @property
    def accelerated(self) -> bool:
        return accelerated(self.devices)

    def narrow(self) -> "Layout":
        """The layout for what does not fill this one. On a CPU the batches are small already."""
        if not self.accelerated or self.lanes <= 2:
            return self
        return replace(self, lanes=max(2, self.lanes // _NARROWER), batches=_NARROWER)
