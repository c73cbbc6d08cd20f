"""What a file holds, described without loading it, and picking one array of it."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .errors import Refusal, abridged

Array = NDArray[Any]
Pieces = Generator[Array, None, None]
Kind = Literal["matrix", "vector"]

_COMPLEX_FIELDS = (("r", "i"), ("re", "im"), ("real", "imag"))


class Acquisition(NamedTuple):
    """What a format that always holds (frames, channels) says about its samples, in hertz."""

    rate: float | None = None
    centre: float | None = None
    retuned: str | None = None  # A cause and its remedy, if there is more than one centre.


class Numeric(NamedTuple):
    """A numeric array. The name is empty in formats that hold only one.

    `pieces(axis, frames)`, if the format allows it, walks along `axis` of a matrix and yields
    arrays (frames, channels), of which only the last may be shorter. The `notes` become warnings
    if this is the array that gets read. If its columns are named as real and imaginary parts,
    `paired` is the refusal for a reader that will not join them.
    """

    name: str
    shape: tuple[int, ...]
    load: Callable[[], Array]
    pieces: Callable[[int, int], Pieces] | None = None
    signal: Acquisition | None = None
    notes: Sequence[str] = ()
    paired: str | None = None


class Other(NamedTuple):
    """Anything else, kept so that an error can say what it is."""

    name: str
    what: str


Entry = Numeric | Other


def slices(take: Callable[[Any], Array], shape: tuple[int, ...], axis: int, frames: int) -> Pieces:
    """`Numeric.pieces` of a matrix that gives any of its parts, as by `take(np.s_[:, 3:9])`."""
    for start in range(0, shape[axis], frames):
        span = slice(start, start + frames)
        yield take(np.s_[:, span]).T if axis else take(np.s_[span, :])


def long_axes(shape: tuple[int, ...]) -> int:
    """The number of axes longer than 1."""
    return sum(length > 1 for length in shape)


def dotted(name: str) -> str:
    """A key with one spelling, since users may join its parts with "." or "/"."""
    return name.strip("/").replace("/", ".")


def choose(entries: Sequence[Entry], key: str | None, flag: str, kind: Kind) -> Numeric:
    """Return the entry named `key` or, without a key, the only one of its kind."""
    entries = [
        Other(e.name, "an empty array") if isinstance(e, Numeric) and 0 in e.shape else e
        for e in sorted(entries, key=lambda e: e.name)
    ]
    numeric = [e for e in entries if isinstance(e, Numeric)]
    if not numeric:
        found = f", only {_listing(entries)}" if entries else ""
        raise Refusal(f"holds no numeric array{found}; save the data as a plain numeric array")
    matrices = [e for e in numeric if long_axes(e.shape) >= 2]
    vectors = [e for e in numeric if long_axes(e.shape) == 1] if kind == "vector" else []
    if key is None:
        for group in (vectors, matrices, numeric):
            if len(group) == 1:
                return group[0]
        candidates = vectors + matrices or numeric
        raise Refusal(f"holds several arrays: {_listing(candidates)}; pick one with {flag}")
    if not numeric[0].name:
        raise Refusal(f"holds one array without a name, so {key!r} picks nothing; omit {flag}")
    matches = [e for e in entries if e.name == key.lstrip("/")]
    match matches or [e for e in entries if dotted(e.name) == dotted(key)]:
        case [Numeric() as entry]:
            return entry
        case [Other(what=what)]:
            cause = f"{key!r} is {what}"
        case _:
            cause = f"has no array named {key!r}"
    largest_first = sorted(numeric, key=lambda e: -long_axes(e.shape))
    raise Refusal(f"{cause}; give {flag} one of: {_listing(largest_first)}")


def _listing(entries: Sequence[Entry]) -> str:
    details = [e.shape if isinstance(e, Numeric) else f"({e.what})" for e in entries]
    return abridged([f"{e.name} {d}".lstrip() for e, d in zip(entries, details, strict=True)], 12)


def is_numeric(dtype: np.dtype[Any]) -> bool:
    """Whether `dtype` is a number, or a compound of a real and an imaginary part."""
    return dtype.kind in "biufc" or _complex_fields(dtype) is not None


def standardize(array: Array) -> Array:
    """Return native, C-contiguous, writable floats: single precision if stored in no more."""
    fields = _complex_fields(array.dtype)
    if fields is None:
        dtype = _float_type(array.dtype)
        return np.require(array, dtype, ["C", "W", "E"]).view(dtype)
    real, imag = (array[field] for field in fields)
    dtype = np.result_type(_float_type(real.dtype), _float_type(imag.dtype), np.complex64)
    result = np.empty(array.shape, dtype)
    result.real, result.imag = real, imag
    return result


def _float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def _complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = dtype.names or ()
    if len(names) != 2 or any(dtype[name].kind not in "iuf" for name in names):
        return None
    for real, imag in (names, names[::-1]):
        if (real.lower(), imag.lower()) in _COMPLEX_FIELDS:
            return real, imag
    return None
