"""What `fit` and `scan` share in reading: the channels to use, and the unit of the positions."""

import re
from argparse import Namespace
from itertools import combinations

import numpy as np

from jaxshrink import files
from jaxshrink.fitting.checking.inputs import MAX_SENSORS
from jaxshrink.fitting.directions.misfit import spacing
from jaxshrink.fitting.warning.symptoms import are_covariances
from jaxshrink.plumbing.notices import warn

# In m/s: sound in air, sound in water or tissue, and light.
_KNOWN_SPEEDS = (300, 370), (1400, 1600), (2.9e8, 3.1e8)
_USUAL_SPACING = 0.05, 1.0  # In wavelengths: from a superdirective array to a sparse one.


def selection(args: Namespace) -> files.Selection:
    """The flags --iq and --channels, which takes numbers and ranges such as 1-4."""
    if args.channels is None:
        return files.Selection(args.iq)
    pick: list[int] = []
    for word in " ".join(args.channels).replace(",", " ").split():
        match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", word)
        run = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not 0 < len(run) <= MAX_SENSORS:
            raise ValueError(f"--channels takes numbers from 0 and ranges like 1-4, not {word!r}")
        pick += run
    if len(set(pick)) < max(2, len(pick)):
        raise ValueError("--channels must name at least 2 channels, and each only once")
    if pick != list(range(len(pick))):
        print(f"the chosen channels are counted as 0 to {len(pick) - 1} below")
    return files.Selection(args.iq, tuple(pick))


def check_not_covariance(args: Namespace, data: np.ndarray, flag: str) -> None:
    """Raise if two axes hold Hermitian matrices. The `flag` says that they are samples even so."""
    for axes in combinations(range(data.ndim), 2):
        if are_covariances(np.moveaxis(data, axes, (-2, -1))):
            remedy = "give its number of snapshots with --count"
            if args.command == "detect":
                remedy = "give the cells themselves"
            elif axes != (data.ndim - 2, data.ndim - 1):
                remedy += ", and save it as (..., N, N)"
            raise ValueError(
                f"{args.file[0]} is Hermitian, as a covariance is; {remedy}, or pass {flag} if it "
                "does hold samples"
            )


def picked(geometry: files.Positions, chosen: files.Selection, available: int) -> np.ndarray:
    """The chosen sensors' positions, from a file that lists either those or all `available`."""
    if chosen.pick is None:
        return geometry.of([available])
    places = geometry.of(dict.fromkeys([len(chosen.pick), available]))
    return places if len(places) == len(chosen.pick) else places[list(chosen.pick)]


def in_unit_of(
    places: np.ndarray, metres: float | None, wavelength: float, speed: float | None = None
) -> np.ndarray:
    """The positions in the unit of the user's `wavelength`, or of the `speed` that gave it.

    If the file states a unit of so many `metres`, the flag may be in that unit or in metres. A
    well-known speed settles which, and otherwise the reading with the more usual spacing does.
    """
    if metres is None or metres == 1 or not 0 < wavelength < np.inf:
        return places

    def oddness(scale: float) -> tuple[bool, float]:
        """For positions times `scale`, whose unit is then `metres`/`scale`."""
        known = any(low <= (speed or 0) * metres / scale <= high for low, high in _KNOWN_SPEEDS)
        apart = scale * spacing(places) / wavelength
        return not known, abs(np.log(apart / np.clip(apart, *_USUAL_SPACING))) if apart else 0

    flag, per = ("--speed", " a second") if speed else ("--wavelength", "")
    if oddness(metres) < oddness(1):
        print(f"{flag} is taken in metres{per}, and the positions are converted")
        return places * metres
    taken = f"{flag} is taken in the positions' own unit{per}"
    if oddness(metres) == oddness(1):
        doubt = "though metres would fit too; if you meant those, give the positions in metres"
        warn(f"{taken}, {doubt}")
    else:
        print(taken)
    return places
