"""Reading a long recording in pieces, from one file or from several side by side."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .entries import Acquisition, Array, Numeric, Pieces, slices, standardize
from .errors import Refusal, warn
from .iq import check_not_pairs
from .limits import check_shape
from .reading import find, load, reading


class Recording(NamedTuple):
    """An open recording, with its sample `rate` and `centre` frequency in hertz if it states them.

    `pieces(frames)` yields arrays (frames, channels) from the start; only the last may be shorter.
    """

    frames: int
    channels: int
    rate: float | None
    centre: float | None
    is_complex: bool
    pieces: Callable[[int], Iterator[Array]]


@contextmanager
def open_recording(
    path: Path,
    key: str | None = None,
    counts: Collection[int] = (),
    axis: int | None = None,
    iq: bool = False,
) -> Iterator[Recording]:
    """Open a matrix as it is stored. A format that cannot be streamed is loaded whole.

    Its channels lie along `axis`, or else along the axis with one of the lengths `counts`, or else
    along the shorter one. With `iq`, a third axis may hold the two parts of each sample.
    """
    with ExitStack() as stack:
        with reading(path):
            entry = find(path, stack, key, "--key", "matrix", iq)
        warn(path, entry.notes)  # A note may explain the refusal that follows.
        with reading(path):
            rate, centre, retuned = entry.signal or Acquisition()
            if retuned:
                raise Refusal(f"holds {retuned}")
            if len(entry.shape) == 1 and not counts:
                entry = _in_memory(load(entry)[:, None])
            elif iq and entry.shape[2:] == (2,):
                halves = [count // 2 for count in counts]
                time = _time_axis(entry._replace(shape=entry.shape[:2]), halves, axis)
                pairs = load(entry).swapaxes(0, time)
                entry, axis = _in_memory(pairs.reshape(len(pairs), -1)), 1
            time = _time_axis(entry, counts, axis)
            frames, channels = entry.shape[time], entry.shape[1 - time]
            source = entry.pieces or partial(slices, partial(_copy_of, load(entry)), entry.shape)
        if entry.signal is None and axis is None and frames == channels > 1:
            note = f"assumed that each row of the {entry.shape} array is a frame"
            warn(path, [f"{note}; pass --sensor-axis 0 if each is a sensor"])

        def pieces(length: int) -> Pieces:
            # The stack releases the files of a pass that is left unfinished.
            with closing(stack.enter_context(closing(source(time, length)))) as stored:
                for _ in range(0, frames, length):
                    with reading(path):  # It silences warnings, so it must end before the yield.
                        check_shape((min(length, frames), channels))
                        piece = standardize(next(stored))
                    yield piece

        yield Recording(frames, channels, rate, centre, np.iscomplexobj(next(pieces(1))), pieces)


def _in_memory(matrix: Array) -> Numeric:
    return Numeric("", matrix.shape, lambda: matrix)


def _copy_of(matrix: Array, where: tuple[slice, slice]) -> Array:
    """A caller who changes a piece must not change the next pass."""
    return matrix[where].copy()


def _time_axis(entry: Numeric, counts: Collection[int], sensor_axis: int | None) -> int:
    if len(entry.shape) != 2:
        raise Refusal(
            f"holds an array of shape {entry.shape}, not a matrix; save it as (frames, sensors)"
            + ", or pass --iq if its last axis holds I and Q" * (entry.shape[2:] == (2,))
        )
    if sensor_axis is not None and entry.signal is None:
        return 1 - sensor_axis
    if not counts:
        return int(entry.signal is None and entry.shape[0] < entry.shape[1])
    if entry.shape[1] in counts:
        return 0
    if entry.signal is None and entry.shape[0] in counts:
        return 1
    found = f"{entry.shape[1]} channel(s)" if entry.signal else f"the shape {entry.shape}"
    raise Refusal(
        f"has {found}, which does not fit {' or '.join(map(str, counts))} sensors; describe the "
        "array that made it, or pick the sensors' channels with --channels, or pass --iq for pairs"
    )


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

    def apply(self, samples: Array, axis: int = -1) -> Array:
        """The sensors of `samples`, whose channels lie along `axis`."""
        self.available(samples.shape[axis])
        samples = samples.swapaxes(axis, -1)
        if self.iq:
            if np.iscomplexobj(samples):
                raise ValueError("the samples are complex already, so drop --iq")
            samples = samples[..., ::2] + 1j * samples[..., 1::2]
        return (samples if self.pick is None else samples[..., list(self.pick)]).swapaxes(axis, -1)


@contextmanager
def open_sensors(
    paths: Sequence[Path],
    key: str | None,
    selection: Selection,
    counts: Collection[int] = (),
    axis: int | None = None,
) -> Iterator[Recording]:
    """Open files whose channels stand side by side in the order given, as `open_recording` does.

    The pieces hold the `selection`, while `channels` counts the stored ones. If nothing says that
    those are I/Q pairs or not, and they look it, the first piece that is not silent is refused.
    """
    lone, iq = len(paths) == 1 and selection.pick is None, bool(selection.iq)
    stored = [count * (1 + iq) for count in counts] if lone else []
    with ExitStack() as stack:
        parts = [stack.enter_context(open_recording(p, key, stored, axis, iq)) for p in paths]
        _check_alike(paths, parts)
        frames, channels = min(p.frames for p in parts), sum(p.channels for p in parts)

        def pieces(length: int) -> Pieces:
            in_doubt = selection.iq is None and channels not in counts
            for side_by_side in zip(*(part.pieces(length) for part in parts), strict=False):
                shortest = min(map(len, side_by_side))
                piece = np.hstack([each[:shortest] for each in side_by_side])
                if in_doubt and piece.any():
                    check_not_pairs(paths[0], piece)
                    in_doubt = False
                yield selection.apply(piece)

        first = parts[0]
        yield Recording(frames, channels, first.rate, first.centre, iq or first.is_complex, pieces)


def _check_alike(paths: Sequence[Path], parts: Sequence[Recording]) -> None:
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
        warn(paths[int(np.argmin(lengths))], [note])
    names = [str(path) for path in paths]
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(12), name) for name in names]
    if names == sorted(names) and padded != sorted(padded):
        note = "the files are taken in the order given, in which 10 comes before 2, as after a *"
        warn(paths[0], [f"{note}; list them in the order of the sensors"])
