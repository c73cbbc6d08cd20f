"""SigMF recordings, as a pair of files or an archive.

The sigmf package interprets the datatype and NumPy decodes the samples, because the package's own
readers round 32-bit integers and doubles to single precision, even with `autoscale=False`.
"""

import hashlib
import json
import re
import tarfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from .entries import Array, Entry, Numeric
from .errors import Refusal, missing_extra
from .limits import check_text_size
from .text import decode

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_DATATYPE = re.compile(r"[rc]((f32|f64|[iu](16|32|64))_[lb]e|[iu]8(_[lb]e)?)")

# File name -> its size and a function that reads it.
_Files = dict[str, tuple[int, Callable[[], bytes]]]


def entries(path: Path, stack: ExitStack) -> list[Entry]:
    """List the recordings, each of shape (samples, channels)."""
    if path.suffix.lower() != ".sigmf":
        beside = (p for p in path.parent.iterdir() if p.is_file())
        files: _Files = {p.name: (p.stat().st_size, p.read_bytes) for p in beside}
        meta = path.name if path.suffix.lower() == _META else _find(files, path.stem, _META)
        return [_recording("", meta, files)]

    archive = stack.enter_context(tarfile.open(path, "r:"))  # noqa: SIM115
    members = (m for m in archive if m.isfile())
    files = {str(PurePosixPath(m.name)): (m.size, partial(_extract, archive, m)) for m in members}
    # macOS adds a "._" file beside each one that it archives.
    metas = [n for n in files if n.lower().endswith(_META) and "/._" not in f"/{n}"]
    return [_recording(meta[: -len(_META)], meta, files) for meta in metas]


def _extract(archive: tarfile.TarFile, member: tarfile.TarInfo) -> bytes:
    file = archive.extractfile(member)
    return file.read() if file else b""


def _find(files: _Files, stem: str, suffix: str) -> str:
    for name in (stem + suffix, *files):
        if name in files and name.startswith(stem) and name[len(stem) :].lower() == suffix:
            return name
    raise Refusal(f"{stem}{suffix} is missing; keep the metadata and the data in one folder")


def _recording(name: str, meta: str, files: _Files) -> Numeric:
    size, read = files[meta]
    check_text_size(size)
    try:
        metadata = json.loads(decode(read()))
        info = dict(metadata["global"])
    except json.JSONDecodeError as error:
        raise Refusal(f"the metadata is not valid JSON ({error}); correct {meta}") from None
    except (KeyError, TypeError):
        raise Refusal(f'the metadata has no "global" object; correct {meta}') from None

    dtype = _sample_type(info.get("core:datatype"))
    channels = _count(info, "core:num_channels", least=1)
    if dataset := info.get("core:dataset"):
        size, read = files[_find(files, str(PurePosixPath(meta).parent / dataset), "")]
    else:
        size, read = files[_find(files, meta[: -len(_META)], _DATA)]
    frame = dtype.itemsize * channels
    spans = _sample_spans(info, metadata.get("captures") or [], size, frame)
    samples, spare = divmod(sum(stop - start for start, stop in spans), frame)
    if spare:
        raise Refusal(
            f"the data is not a whole number of {frame}-byte samples; check core:datatype and "
            "core:num_channels, or copy the data again"
        )

    def load() -> Array:
        data = read()
        checksum = info.get("core:sha512")
        if checksum and hashlib.sha512(data).hexdigest() != checksum.lower():
            raise Refusal("the data fails its core:sha512 checksum; copy the recording again")
        payload = b"".join(data[start:stop] for start, stop in spans)
        return np.frombuffer(payload, dtype).reshape(samples, channels)

    return Numeric(name, (samples, channels), load)


def _sample_type(datatype: object) -> np.dtype[Any]:
    try:
        from sigmf.sigmffile import dtype_info
    except ImportError:
        raise missing_extra("sigmf") from None

    # dtype_info only looks for letters, so it would take "complex64" for a pair of int64.
    if not isinstance(datatype, str) or not _DATATYPE.fullmatch(datatype):
        raise Refusal(f"core:datatype is {datatype!r}; use a SigMF type such as cf32_le or ci16_le")
    info = dtype_info(datatype)
    part: np.dtype[Any] = info["component_dtype"]
    return np.dtype([("real", part), ("imag", part)]) if info["is_complex"] else part


def _count(fields: dict[str, Any], key: str, least: int = 0) -> int:
    value = fields.get(key, least)
    if type(value) not in (int, float) or value < least or value % 1:
        raise Refusal(f"{key} is {value!r}; make it a whole number of at least {least}")
    return int(value)


def _sample_spans(
    info: dict[str, Any], captures: list[dict[str, Any]], size: int, frame: int
) -> list[tuple[int, int]]:
    """The byte ranges that remain without the captures' headers and the trailer."""
    spans = []
    start = 0
    sample = _count(info, "core:offset")
    if captures and _count(captures[0], "core:sample_start") < sample:
        sample = 0  # Some recorders count from the start of the file despite an offset.
    for capture in captures:
        if header := _count(capture, "core:header_bytes"):
            first = _count(capture, "core:sample_start")
            stop = start + (first - sample) * frame
            spans.append((start, stop))
            start, sample = stop + header, first
    spans.append((start, size - _count(info, "core:trailing_bytes")))
    if any(stop < start for start, stop in spans):
        raise Refusal(
            "the captures do not fit in the data; check core:header_bytes and "
            "core:trailing_bytes, or copy the data again"
        )
    return spans
