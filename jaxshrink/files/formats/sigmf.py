"""SigMF recordings, and collections of them, whose channels stand side by side.

The sigmf package interprets the datatype. Its readers cannot serve: they round doubles and 32-bit
integers to single precision, unpack an archive into memory without a limit, and see only one
recording in it.
"""

import hashlib
import json
import math
import re
from bisect import bisect_right
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import accumulate, groupby, pairwise
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ..entries import Acquisition, Numeric, Pieces, dotted, standardize
from ..errors import Refusal, abridged, optional
from ..limits import check_text_size
from .archives import Member, among, in_archive, in_folder, posix

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
SUFFIXES = META, DATA, COLLECTION, ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"
_DATATYPE = re.compile(r"[rc]((f32|f64|[iu](16|32|64))_[lb]e|[iu]8(_[lb]e)?)")

Find = Callable[[PurePosixPath], Member | None]


def entries(path: Path, stack: ExitStack, key: str | None, flag: str) -> list[Numeric]:
    """What `key` names, or each collection and lone recording, of shape (samples, channels).

    Only that is examined, so one stream can be read from a collection that is faulty as a whole.
    """
    find: Find = partial(in_folder, path.parent)
    if (suffix := path.suffix.lower()) in (META, DATA, COLLECTION):
        files = [_require(find, PurePosixPath(path.stem + suffix.replace(DATA, META)))]
    else:
        members = in_archive(path, stack, (META, COLLECTION))
        find = among(members)
        files = [m for m in members if not m.name.name.startswith("._")]  # macOS adds those twins.
    collections, metas = ([f for f in files if _is(f, kind)] for kind in (COLLECTION, META))
    linked = [meta for file in collections for _, meta, _ in _streams(find, file) if meta]
    wholes = collections + [meta for meta in metas if meta not in linked]
    if not wholes:
        raise Refusal(f"holds no {META} file; pack the metadata together with the data")
    chosen, capture = _resolve(key, collections + metas + linked, flag)
    found = []
    for file in [chosen] if chosen else wholes:
        entry = _entry(find, file, capture, flag, "" if wholes == [file] else f"{_stem(file)}/")
        # Whoever picks a stream from its collection by name knows that it is one of several.
        if entry.shape[1] == 1 and file in wholes and (owner := _owner(path, file)):
            note = f"is one channel of the collection {owner}; read that for all the sensors"
            entry = entry._replace(notes=[note])
        found.append(entry)
    return found


def _resolve(key: str | None, files: list[Member], flag: str) -> tuple[Member | None, int | None]:
    """The file and the capture that a key names. Folders may be left out if no doubt arises."""
    if key is None:
        return None, None
    # A recording that shares its name with a collection takes the name, being the more specific.
    names = {f".{dotted(_stem(file))}": file for file in files}
    readings: list[tuple[str, int | None]] = [(f".{dotted(key)}", None)]
    if match := re.fullmatch(r"(.*)\.capture([0-9]{1,9})", readings[0][0]):
        readings.append((match[1], int(match[2])))
    for name, capture in readings:
        matches = [name] if name in names else [known for known in names if known.endswith(name)]
        if not name or len(matches) == 1:
            return names[matches[0]] if name else None, capture
    raise Refusal(
        f"has no recording named {key!r}; give {flag} one of: "
        f"{abridged(list(map(_stem, names.values())))}, or a capture such as capture0"
    )


def _entry(find: Find, file: Member, capture: int | None, flag: str, prefix: str) -> Numeric:
    """Describe a recording or a collection; `prefix` starts the keys of its captures."""
    metas, notes = _members(find, file) if _is(file, COLLECTION) else ([file], [])
    streams = [_Samples(find, meta) for meta in metas]
    count = min(len(stream.starts) for stream in streams)
    if capture is not None and capture >= count:
        remedy = f"give {flag} {prefix}capture0 to capture{count - 1}" if count else f"omit {flag}"
        raise Refusal(f"has no capture{capture}; {remedy}")
    described = {stream.name: stream.describe(capture) for stream in streams}
    for what in described[streams[0].name]:
        examples = {each[what]: name for name, each in reversed(described.items()) if each[what]}
        if len(examples) > 1:
            listing = abridged(sorted(f"{name} has {text[:80]}" for text, name in examples.items()))
            raise Refusal(
                f"the streams differ in {what} ({listing}); make them agree, or pick one stream "
                f"with {flag}"
            )

    centres = next(filter(None, (stream.centres(capture) for stream in streams)), {})
    firsts = {centre: at for at, centre in reversed(centres.items())}
    rate = next(filter(None, (stream.rate for stream in streams)), None)
    signal = Acquisition(rate, next(iter(firsts), None))
    if len(firsts) > 1:
        tunings = [f"{prefix}capture{i} at {_hertz(centres[i])}" for i in sorted(firsts.values())]
        retuned = f"captures at different frequencies ({abridged(tunings)}); pick one with {flag}"
        signal = Acquisition(rate, retuned=retuned)
    part = streams[0].part(capture)

    def pieces(axis: int, frames: int) -> Pieces:
        with ExitStack() as stack:
            sources = [stack.enter_context(closing(s.pieces(part, frames))) for s in streams]
            for side_by_side in zip(*sources, strict=True):
                yield np.hstack([standardize(piece) for piece in side_by_side])

    shape = len(part), sum(stream.channels for stream in streams)
    return Numeric(_stem(file), shape, lambda: next(pieces(0, len(part))), pieces, signal, notes)


class _Samples:
    """One recording, whose captures begin at the frames `starts`."""

    def __init__(self, find: Find, meta: Member) -> None:
        document = _document(meta, "global")
        info, captures = document["global"], document.get("captures") or []
        self.name, self.datatype = _stem(meta), info.get("core:datatype")
        # The package only looks for letters, so it would take "complex64" for a pair of int64.
        if not _DATATYPE.fullmatch(str(self.datatype)):
            raise Refusal(f"core:datatype is {self.datatype!r}; use a SigMF type such as ci16_le")
        kind = optional("sigmf.sigmffile").dtype_info(self.datatype)
        part = kind["component_dtype"]
        self._dtype = np.dtype([("r", part), ("i", part)] if kind["is_complex"] else part)
        self.channels = _count(info, "core:num_channels", least=1)
        self.rate = _number(info, "core:sample_rate")
        self._centres = [_number(capture, "core:frequency") for capture in captures]
        self._checksum = info.get("core:sha512")
        dataset = info.get("core:dataset") or meta.name.stem + DATA
        self._data = _require(find, meta.name.parent / dataset)

        starts = [_count(capture, "core:sample_start") for capture in captures]
        offset = _count(info, "core:offset")  # Some recorders count from 0 in spite of it.
        self.starts = [start - offset * (starts[0] >= offset) for start in starts]
        headers = [_count(capture, "core:header_bytes") for capture in captures]
        self._cuts = [start for start, header in zip(self.starts, headers, strict=True) if header]
        self._skipped = [0, *accumulate(filter(None, headers))]
        self._frame = self._dtype.itemsize * self.channels
        size = self._data.size - self._skipped[-1] - _count(info, "core:trailing_bytes")
        self._frames, spare = divmod(size, self._frame)
        if any(a > b for a, b in pairwise([0, *self._cuts, self._frames])):
            raise Refusal(
                "the captures do not fit in the data; check core:header_bytes and "
                "core:trailing_bytes, or copy the data again"
            )
        if spare:
            raise Refusal(
                f"{self._data.name} is not a whole number of {self._frame}-byte samples; check "
                "core:datatype and core:num_channels, or copy the data again"
            )

    def part(self, capture: int | None) -> range:
        """All frames, or those of a capture, which lasts until the next one starts."""
        if capture is None:
            return range(self._frames)
        start, stop = [*self.starts, self._frames][capture : capture + 2]
        if not 0 <= start < stop <= self._frames:
            raise Refusal(
                f"capture{capture} runs from sample {start} to {stop}, but {self._data.name} has "
                f"{self._frames}; check core:sample_start, or copy the data again"
            )
        return range(start, stop)

    def centres(self, capture: int | None) -> dict[int, float]:
        """The centre frequency of each capture that states one, or only of this one."""
        return {i: f for i, f in enumerate(self._centres) if f is not None and capture in (None, i)}

    def describe(self, capture: int | None) -> dict[str, str]:
        """What the sensors of one array must have in common, where they state it."""
        part, centres = self.part(capture), self.centres(capture).values()
        return {
            # Integers are not scaled, so another type would amount to another gain.
            "core:datatype": self.datatype.split("_")[0],
            "core:sample_rate": _hertz(self.rate) if self.rate else "",
            "core:frequency": " then ".join(_hertz(centre) for centre, _ in groupby(centres)),
            "length": f"{len(part)} samples" + f" from {part.start}" * (capture is not None),
        }

    def pieces(self, part: range, frames: int) -> Pieces:
        """Yield the frames in `part`, so many at a time, without the captures' headers."""
        if self._checksum:
            with self._data.open() as file:
                digest = hashlib.file_digest(file, "sha512").hexdigest()
            if digest != str(self._checksum).lower():
                raise Refusal(f"{self._data.name} fails its core:sha512 checksum; copy it again")
            self._checksum = None
        with self._data.open() as file:
            for start in part[::frames]:
                stop = min(start + frames, part.stop)
                first, last = (bisect_right(self._cuts, frame) for frame in (start, stop))
                edges, data = [start, *self._cuts[first:last], stop], bytearray()
                for at, (a, b) in enumerate(pairwise(edges), first):
                    file.seek(a * self._frame + self._skipped[at])
                    data += file.read((b - a) * self._frame)
                yield np.frombuffer(data, self._dtype).reshape(stop - start, self.channels)


def _streams(find: Find, collection: Member) -> list[tuple[str, Member | None, Any]]:
    """Each stream's name, its metadata file if that can be found, and the hash of that file."""
    streams = _document(collection, "collection")["collection"].get("core:streams")
    if not streams:
        raise Refusal(f"{collection.name} lists no recordings; name them in its core:streams")
    found = []
    for stream in streams:  # SigMF 1.0 wrote each as the pair [name, hash].
        pair = (stream["name"], stream.get("hash")) if isinstance(stream, dict) else stream
        name, checksum = pair
        # An archive gives each recording a folder, and a writer may have stored its own full path.
        path = posix(name.removesuffix(META))
        places = path, path / path.name, path.name, f"{path.name}/{path.name}"
        metas = (find(collection.name.parent / f"{place}{META}") for place in places)
        found.append((name, next(filter(None, metas), None), checksum))
    return found


def _members(find: Find, collection: Member) -> tuple[list[Member], list[str]]:
    """The recordings of a collection, and a note if their metadata has changed since."""
    metas, changed = {}, []
    for name, meta, checksum in _streams(find, collection):
        if meta is None:
            raise Refusal(f"lists {name}{META}, which cannot be found; keep it in the same folder")
        if meta.name in metas:
            raise Refusal(f"{name} is listed twice; correct core:streams in {collection.name}")
        metas[meta.name] = meta
        if checksum and hashlib.sha512(_bytes(meta)).hexdigest() != str(checksum).lower():
            changed.append(name)
    note = f"the metadata of {abridged(changed)} does not match its hash in the collection"
    return list(metas.values()), [f"{note}; check that these are the right ones"] * bool(changed)


def _owner(path: Path, meta: Member) -> str | None:
    """The collection that a recording belongs to, by a listing nearby or by its own word."""
    if not _is(meta, META):
        return None
    here = path.absolute().parent  # An unpacked archive has its collection one folder up.
    for listing in (*here.glob(f"*{COLLECTION}"), *here.parent.glob(f"*{COLLECTION}")):
        with suppress(Exception):  # A broken neighbour is no fault of this recording.
            find = partial(in_folder, listing.parent)
            streams = _streams(find, _require(find, PurePosixPath(listing.name)))
            listed = [listing.parent / other.name for _, other, _ in streams if other]
            if len(listed) > 1 and here / meta.name in listed:
                return str(listing)
    declared = _document(meta, "global")["global"].get("core:collection")
    return str(declared).removesuffix(COLLECTION) + COLLECTION if declared else None


def _is(file: Member, suffix: str) -> bool:
    return file.name.suffix.lower() == suffix


def _stem(file: Member) -> str:
    return str(file.name.with_suffix(""))


def _require(find: Find, name: PurePosixPath) -> Member:
    if file := find(name):
        return file
    raise Refusal(f"{name} is missing; keep the metadata and the data in one folder")


def _bytes(member: Member) -> bytes:
    check_text_size(member.size)
    with member.open() as file:
        return file.read(member.size)


def _document(file: Member, section: str) -> dict[str, Any]:
    """A JSON file that has an object called `section`."""
    try:
        document = json.loads(_bytes(file))
    except ValueError as error:
        raise Refusal(f"the metadata is not valid JSON ({error}); correct {file.name}") from None
    if not isinstance(document, dict) or not isinstance(document.get(section), dict):
        raise Refusal(f'the metadata has no "{section}" object; correct {file.name}')
    for extension in document[section].get("core:extensions") or ():
        if isinstance(extension, dict) and extension.get("optional") is False:
            raise Refusal(
                f"needs the SigMF extension {extension.get('name')!r}, which is not supported; if "
                f'the samples mean the same without it, set its "optional" to true in {file.name}'
            )
    return document


def _count(fields: dict[str, Any], key: str, least: int = 0) -> int:
    value = fields.get(key, least)
    if type(value) not in (int, float) or value < least or value % 1:
        raise Refusal(f"{key} is {value!r}; make it a whole number of at least {least}")
    return int(value)


def _number(fields: dict[str, Any], key: str) -> float | None:
    """A rate or a frequency, which some writers quote. The samples can be read without it."""
    with suppress(KeyError, TypeError, ValueError):
        return value if math.isfinite(value := float(fields[key])) else None
    return None


def _hertz(value: float) -> str:
    """A frequency with enough digits to tell it from its neighbours."""
    return f"{value:,.15g} Hz"
