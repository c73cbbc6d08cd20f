"""WAV and FLAC files, decoded by soundfile."""

import re
import struct
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..entries import Acquisition, Array, Entry, Numeric, Pieces, slices
from ..errors import Refusal, optional

SUFFIXES = ".wav", ".rf64", ".flac"
_UNSTATED_FRAMES, _UNSTATED_BYTES = 2**62, 2**32 - 1
_CHUNK_NAME = re.compile(rb"\0?([ -~]{4}|ID3)")
_COUNTING_STEP = 256
_PROBED_SLOTS = 2**18  # Enough to show where in its slot a sample lies.


class Header(NamedTuple):
    """What a WAV file's header says, for the cases that libsndfile passes over in silence.

    The samples have a `start` and a `size` in the file, with a `fault` if its length differs. Each
    has `bits` in a `slot` of so many bytes, in the byte `order` "<" or ">".
    """

    start: int
    size: int
    bits: int
    slot: float
    order: str
    fault: str | None


def entries(path: Path, stack: ExitStack) -> list[Entry]:
    """List the one recording, of shape (frames, channels), with integers scaled to [-1, 1)."""
    with _open(path) as file:
        frames, channels, rate = file.frames, file.channels, float(file.samplerate)
        # Scaling by a power of two is exact, and a double holds every 32-bit integer.
        dtype = np.dtype(np.float32 if file.subtype == "FLOAT" else np.float64)
        flac = file.format == "FLAC"
    header = _wav_header(path)
    frames, fault = _flac_length(path, frames) if flac else (frames, header and header.fault)
    pieces = partial(_pieces, path, frames, dtype)
    if header and header.slot == 4 and 16 < header.bits <= 24:
        if (shift := _padding_above(path, header)) is not None:
            frames = header.size // (4 * channels)
            shape = frames, channels
            pieces = partial(slices, partial(_unpadded, path, header, shift, shape), shape)
        elif dtype != np.float32 or not (abs(_probe(path, header).view(np.float32)) < 2**24).all():
            # Some old editors wrote floats under such a header, which libsndfile reads.
            raise Refusal(
                f"states {header.bits} bits in slots of 4 bytes, but uses all 32; record it again "
                "as S24_3LE or S32_LE"
            )
    if fault and not frames:
        raise Refusal(f"{fault}, and no frame can be read; copy or export it again")
    note = f"{fault}; read {frames:,} frames, so copy or export it again if it should have more"
    shape, notes = (frames, channels), [note] if fault else []
    return [Numeric("", shape, lambda: next(pieces(0, frames)), pieces, Acquisition(rate), notes)]


def _open(path: Path, seeking: bool = False) -> Any:
    file = optional("soundfile").SoundFile(str(path))
    if not seeking:  # soundfile seeks after every read, which is slow in FLAC and fails at a break.
        file.seekable = lambda: False
    return file


def _pieces(path: Path, total: int, dtype: np.dtype[Any], axis: int, frames: int) -> Pieces:
    with _open(path) as file:
        for start in range(0, total, frames):
            count = min(frames, total - start)
            piece = file.read(count, dtype.name, always_2d=True)
            if len(piece) < count:
                raise OSError(f"it ends after {start + len(piece):,} of {total:,} frames")
            yield piece


def _probe(path: Path, header: Header) -> np.ndarray:
    """The first slots that are not all silent, as 32-bit integers."""
    slots = np.zeros(0, np.int32)
    for first in range(0, header.size // 4, _PROBED_SLOTS):
        count = min(_PROBED_SLOTS, header.size // 4 - first)
        slots = np.fromfile(path, f"{header.order}i4", count, offset=header.start + 4 * first)
        if slots.any():
            break
    return slots.astype(np.int32)


def _padding_above(path: Path, header: Header) -> int | None:
    """How many bits of each slot lie above its sample, or None if no bits are padding.

    The WAV format puts the padding below, but `arecord -f S24_LE` wrote it above, as zeros or as
    copies of the sign. libsndfile guesses at such files, and often reads slots of 3 bytes.
    """
    spare, slots = 32 - header.bits, _probe(path, header)
    if np.isin(slots >> header.bits, (0, -1)).all():
        return spare
    return None if (slots % 2**spare).any() else 0


def _unpadded(path: Path, header: Header, shift: int, shape: tuple[int, int], where: Any) -> Array:
    slots = np.memmap(path, f"{header.order}i4", "r", header.start, shape)
    return (slots[where] << shift) / 2**31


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


def _wav_header(path: Path) -> Header | None:
    """The header, or None if this is no WAV file with samples."""
    with path.open("rb") as file:
        magic = file.read(12)[:4]
        if magic not in (b"RIFF", b"RIFX", b"RF64"):
            return None
        order, long_size, bits, slot = ">" if magic == b"RIFX" else "<", None, 0, 0.0
        while len(head := file.read(8)) == 8:
            name, size = struct.unpack(f"{order}4sI", head)
            start = file.tell()
            if name == b"data":
                break
            if name == b"ds64":
                long_size = struct.unpack("<QQ", file.read(16))[1]
            if name == b"fmt ":
                _, channels, _, _, frame, bits = struct.unpack(f"{order}HHIIHH", file.read(16))
                slot = frame / max(channels, 1)
            file.seek(start + size + size % 2)
        else:
            return None
        present, fault = path.stat().st_size - start, None
        size = size if long_size is None else long_size
        file.seek(start + min(size, present))
        after = file.read(16)
    if present < size and size == _UNSTATED_BYTES:
        fault = "may be truncated: its header states no length"
    elif present < size:
        fault = f"is truncated: it has {present:,} of {size:,} bytes of samples"
    elif len(after) == 16 and not _CHUNK_NAME.match(after):
        # A recorder that loses power, or passes 4 GiB, leaves samples beyond the stated end.
        fault = f"has {present - size:,} bytes past the end that its header states"
    return Header(start, min(size, present), bits, slot, order, fault)
