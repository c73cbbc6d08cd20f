"""Reading a long recording in pieces."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from .entries import Array, Numeric, Pieces, Stream, standardize
from .errors import Refusal, StrPath, warn
from .formats import find, reading
from .limits import check_shape


class OpenRecording:
    """An open recording, from `open_recording`.

    Attributes:
        frames: The number of samples in each channel.
        channels: The number of sensors.
        rate: The sample rate in hertz, if the file states one.
        centre: The centre frequency in hertz, if the file states one.
        is_complex: Whether the pieces are complex.
    """

    def __init__(self, path: Path, entry: Numeric, axis: int) -> None:
        self._path, self._axis = path, axis
        self._stream = entry.stream or _in_memory(entry)
        self._passes: set[Pieces] = set()
        self._closed = False
        self.frames: int = entry.shape[axis]
        self.channels: int = entry.shape[1 - axis]
        self.rate: float | None = entry.signal.rate if entry.signal else None
        self.centre: float | None = entry.signal.centre if entry.signal else None
        self.is_complex: bool = np.iscomplexobj(standardize(np.empty(0, self._stream.dtype)))

    def pieces(self, frames: int) -> Iterator[np.ndarray]:
        """Yield (frames, channels) arrays from the start; only the last may be shorter."""
        with reading(self._path):
            if not isinstance(frames, int | np.integer) or frames < 1:
                raise Refusal(f"a piece cannot have {frames!r} frames; ask for at least 1")
            frames = min(int(frames), self.frames)
            check_shape((frames, self.channels))
        return self._pieces(frames)

    def close(self) -> None:
        """Release the files of the passes that were left unfinished."""
        self._closed = True
        while self._passes:
            self._passes.pop().close()

    def _pieces(self, frames: int) -> Pieces:
        source = self._stream.pieces(self._axis, frames)
        self._passes.add(source)
        try:
            while (piece := self._next(source)) is not None:
                yield piece
        finally:
            self._passes.discard(source)
            source.close()

    def _next(self, source: Pieces) -> Array | None:
        # `reading` silences warnings, so it must end before the caller's own code resumes.
        with reading(self._path), np.errstate(all="ignore"):
            if self._closed:
                raise Refusal("the recording is closed; read its pieces inside the `with` block")
            piece = next(source, None)
            return None if piece is None else standardize(piece)


@contextmanager
def open_recording(
    path: StrPath,
    key: str | None = None,
    *,
    channels: int | Collection[int],
    flag: str = "--key",
    iq: bool = False,
    axis: int | None = None,
) -> Iterator[OpenRecording]:
    """Open a matrix with `channels` sensors along either axis, to be read in pieces.

    `channels` may list several counts, or none for the shorter axis, or a vector's one channel.
    `axis` names the sensors' own. With `iq`, a third axis may hold the two parts of each sample.
    WAV, FLAC, SigMF, .npy and HDF5 are streamed and may have any length; the other formats are
    loaded whole. Errors name `flag` as the way to give a key.
    """
    path, counts = Path(path), channels if isinstance(channels, Collection) else [channels]
    with ExitStack() as stack:
        with reading(path):
            entry = find(path, stack, key, flag, "matrix", iq)
        warn(path, entry.notes, stacklevel=3)  # A note may explain the refusal that follows.
        with reading(path):
            if entry.signal and entry.signal.retuned:
                raise Refusal(f"holds {entry.signal.retuned}")
            if len(entry.shape) == 1 and not counts:
                entry = _as_column(entry)
            if iq and entry.shape[2:] == (2,):
                entry, axis = _as_pairs(entry, [count // 2 for count in counts], axis), 1
            recording = OpenRecording(path, entry, _time_axis(entry, counts, axis))
        if entry.signal is None and axis is None and recording.frames == recording.channels > 1:
            note = f"assumed that each row of the {entry.shape} array is a frame"
            warn(path, [f"{note}; pass --sensor-axis 0 if each is a sensor"], stacklevel=3)
        with closing(recording):
            yield recording


def _as_column(entry: Numeric) -> Numeric:
    return replace(entry, shape=(*entry.shape, 1), load=lambda: entry.load()[:, None], stream=None)


def _as_pairs(entry: Numeric, counts: Collection[int], axis: int | None) -> Numeric:
    """(frames, channels), in which I and Q alternate, of a matrix with its parts on axis 2."""
    time = _time_axis(replace(entry, shape=entry.shape[:2]), counts, axis)
    shape = entry.shape[time], 2 * entry.shape[1 - time]
    return replace(
        entry, shape=shape, load=lambda: entry.load().swapaxes(0, time).reshape(shape), stream=None
    )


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


def _in_memory(entry: Numeric) -> Stream:
    check_shape(entry.shape)
    with np.errstate(all="ignore"):
        array = standardize(entry.load())
    return Stream(array.dtype, partial(_slices, array))


def _slices(array: Array, axis: int, frames: int) -> Pieces:
    array = array.T if axis else array
    for start in range(0, len(array), frames):
        # A copy, so that a caller who changes a piece does not change the next pass.
        yield array[start : start + frames].copy()
