"""From the channels that files store to the sensors: files side by side, I/Q pairs, and a pick."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .entries import Array
from .errors import warn
from .iq import check_not_pairs
from .recordings import OpenRecording, open_recording


class Selection(NamedTuple):
    """Whether the channels are the pairs I₀, Q₀, I₁, Q₁, ..., and which sensors to `pick`.

    `iq` is None if the user has not said.
    """

    iq: bool | None = None
    pick: tuple[int, ...] | None = None

    def available(self, channels: int) -> int:
        """How many sensors these stored channels make, before the pick."""
        if self.iq and channels % 2:
            raise ValueError(f"--iq needs pairs of channels, and there are {channels}")
        sensors = channels // 2 if self.iq else channels
        if self.pick and max(self.pick) >= sensors:
            raise ValueError(
                f"--channels names {max(self.pick)}, but counts from 0, and the recording has "
                f"{sensors} {'I/Q pairs' if self.iq else 'channels'}"
            )
        return sensors

    def apply(self, samples: Array) -> Array:
        """The sensors of `samples` (..., channels)."""
        self.available(samples.shape[-1])
        if self.iq:
            if np.iscomplexobj(samples):
                raise ValueError("the samples are complex already, so drop --iq")
            samples = samples[..., ::2] + 1j * samples[..., 1::2]
        return samples if self.pick is None else samples[..., list(self.pick)]


class Sensors:
    """Open recordings as one, with the members of a `OpenRecording`.

    `available` counts the sensors before the pick. If the stored channels look like I/Q pairs, the
    file `suspect` is refused, at the first piece that is not silent.
    """

    def __init__(
        self, parts: Sequence[OpenRecording], selection: Selection, suspect: Path | None
    ) -> None:
        self._parts, self._selection, self._suspect = parts, selection, suspect
        self.available = selection.available(sum(part.channels for part in parts))
        self.channels = len(selection.pick or range(self.available))
        self.frames = min(part.frames for part in parts)
        self.rate, self.centre = parts[0].rate, parts[0].centre
        self.is_complex = bool(selection.iq) or parts[0].is_complex

    def pieces(self, numbers: int) -> Iterator[Array]:
        """Consecutive (frames, channels) arrays, each read from about this many numbers."""
        frames = max(16, numbers // sum(part.channels for part in self._parts))
        sources = [part.pieces(frames) for part in self._parts]
        for pieces in zip(*sources, strict=False):
            shortest = min(map(len, pieces))
            stored = np.hstack([piece[:shortest] for piece in pieces])
            if self._suspect and stored.any():
                check_not_pairs(self._suspect, stored)
                self._suspect = None
            yield self._selection.apply(stored)
        for part, source in zip(self._parts, sources, strict=True):
            if part.frames == self.frames:
                next(source, None)  # A checksum is compared at the very end.


@contextmanager
def open_sensors(
    paths: Sequence[Path],
    key: str | None,
    selection: Selection,
    counts: Collection[int] = (),
    axis: int | None = None,
) -> Iterator[Sensors]:
    """Open one file, or several whose channels stand side by side in the order given.

    Matrices have their sensors along the `axis`. Without it a lone one has them along the axis with
    one of the lengths `counts`, and any other along its shorter axis.
    """
    lone, iq = len(paths) == 1 and selection.pick is None, bool(selection.iq)
    stored = [count * (1 + iq) for count in counts] if lone else []
    with ExitStack() as stack:
        parts = [
            stack.enter_context(open_recording(path, key, channels=stored, iq=iq, axis=axis))
            for path in paths
        ]
        _check_alike(paths, parts)
        settled = selection.iq is not None or sum(part.channels for part in parts) in counts
        yield Sensors(parts, selection, suspect=None if settled else paths[0])


def _check_alike(paths: Sequence[Path], parts: Sequence[OpenRecording]) -> None:
    first = parts[0]
    for path, part in zip(paths, parts, strict=True):
        for what, mine, theirs in (
            ("sample rate", part.rate, first.rate),
            ("centre frequency", part.centre, first.centre),
            ("kind of sample", *("complex" if p.is_complex else "real" for p in (part, first))),
        ):
            if mine != theirs:
                raise ValueError(
                    f"{path} and {paths[0]} differ in their {what} ({mine} and {theirs}), so they "
                    "are not one recording; give files that were recorded together"
                )
    lengths = [part.frames for part in parts]
    if min(lengths) < max(lengths):
        note = (
            f"has {min(lengths):,} frames and another file {max(lengths):,}; all are cut to the "
            "shortest, which is right only if they started together"
        )
        warn(paths[int(np.argmin(lengths))], [note], stacklevel=2)
    names = [str(path) for path in paths]
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(12), name) for name in names]
    if names == sorted(names) and padded != sorted(padded):
        note = "the files are taken in the order given, in which 10 comes before 2, as after a *"
        warn(paths[0], [f"{note}; list them in the order of the sensors"], stacklevel=2)
