"""WAV and FLAC files, decoded by soundfile."""

import re
import struct
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .entries import Entry, Numeric, Pieces, Signal, Stream, load_whole
from .errors import Refusal, missing_extra

_UNSTATED_BYTES = 2**32 - 1
_UNSTATED_FRAMES = 2**62
_CHUNK_NAME = re.compile(rb"\0?([ -~]{4}|ID3)")
_COUNTING_STEP = 256


def entries(path: Path, stack: ExitStack) -> list[Entry]:
    """List the one recording, of shape (frames, channels), with integers scaled to [-1, 1)."""
    with _open(path) as file:
        frames, channels, rate = file.frames, file.channels, float(file.samplerate)
        # Scaling by a power of two is exact, and a double holds every 32-bit integer.
        dtype = np.dtype(np.float32 if file.subtype == "FLOAT" else np.float64)
        flac = file.format == "FLAC"
    frames, fault = _flac_length(path, frames) if flac else (frames, _wav_fault(path))
    if fault and not frames:
        raise Refusal(f"{fault}, and no frame can be read; copy or export it again")
    notes = (f"{fault}; read {frames:,} frames, so copy or export it again if it should have more",)
    stream = Stream(dtype, partial(_pieces, path, frames, dtype))
    load = partial(load_whole, stream, frames)
    return [Numeric("", (frames, channels), load, stream, Signal(rate), notes if fault else ())]


def _open(path: Path, seeking: bool = False) -> Any:
    try:
        import soundfile
    except ImportError:
        raise missing_extra("soundfile") from None
    except OSError:
        raise Refusal(
            "soundfile cannot find the libsndfile library; install it with the system's packages"
        ) from None

    # soundfile seeks after every read, which is slow in FLAC and fails near a missing end.
    class Sequential(soundfile.SoundFile):
        def seekable(self) -> bool:
            return False

    return (soundfile.SoundFile if seeking else Sequential)(str(path))


def _pieces(path: Path, total: int, dtype: np.dtype[Any], axis: int, frames: int) -> Pieces:
    with _open(path) as file:
        for start in range(0, total, frames):
            count = min(frames, total - start)
            piece = file.read(count, dtype.name, always_2d=True)
            if len(piece) < count:
                raise OSError(f"it ends after {start + len(piece):,} of {total:,} frames")
            yield piece


def _flac_length(path: Path, stated: int) -> tuple[int, str | None]:
    """The number of frames that can be decoded, and what is wrong if the header disagrees."""
    with suppress(RuntimeError), _open(path, seeking=True) as file:
        file.seek(stated - 1)
        if len(file.read(1)):
            return stated, None
    frames, clean = 0, False
    # A read that fails returns nothing, so short reads lose the least before the break.
    with suppress(RuntimeError), _open(path) as file:
        while count := len(file.read(_COUNTING_STEP, "int32")):
            frames += count
        clean = True
    if stated >= _UNSTATED_FRAMES:  # An encoder that writes to a pipe cannot state the length.
        return frames, None if clean else "is truncated or damaged"
    return frames, None if frames == stated else f"is truncated: it states {stated:,} frames"


def _wav_fault(path: Path) -> str | None:
    """Compare the header with the file, since libsndfile silently takes the shorter length."""
    with path.open("rb") as file:
        magic = file.read(12)[:4]
        if magic not in (b"RIFF", b"RIFX", b"RF64"):
            return None
        long_size = None
        while len(head := file.read(8)) == 8:
            name, size = struct.unpack(">4sI" if magic == b"RIFX" else "<4sI", head)
            start = file.tell()
            if name == b"data":
                break
            if name == b"ds64":
                long_size = struct.unpack("<QQ", file.read(16))[1]
            file.seek(start + size + size % 2)
        else:
            return None
        present = path.stat().st_size - start
        if long_size is not None:
            size = long_size
        elif size == _UNSTATED_BYTES and present < size:
            return "may be truncated: its header states no length"
        if present < size:
            return f"is truncated: it has {present:,} of {size:,} bytes of samples"
        # A recorder that loses power, or passes 4 GiB, leaves samples beyond the stated end.
        file.seek(start + size)
        after = file.read(16)
        if len(after) == 16 and not _CHUNK_NAME.match(after):
            return f"has {present - size:,} bytes past the end that its header states"
    return None
