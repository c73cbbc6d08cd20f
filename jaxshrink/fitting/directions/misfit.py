"""Whether the data fit the array that the user described, and if not, what would make them.

In each bin the strongest eigenvectors span the sources' responses. A plane wave from a source's
direction lies in that span, so the *fit* is the share of the best directions' steering vectors
that does. It is near 1 for a sound description, whatever the noise and the recording's length.
Each common mistake is undone in turn, and the one that restores the fit is named.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxshrink.fitting.directions.manifolds import unit_vectors
from jaxshrink.fitting.directions.scan import Covariances

# These were set on a recorded talker, and on simulated rings, lines and scattered arrays of 3 to 32
# sensors with up to 5 sources, at SNRs from −10 dB.
_POOR = 0.8  # A fit below this gets a warning, even if no cause is found.
_GAIN = 0.05  # A better fit gets one if a remedy adds this much,
_GAIN_BY_SCALE = 0.1  # or this much by a scale, which also flatters a crowd of sources,
_CURED, _HELPED = 0.75, 0.5  # and removes that share of the misfit. A poor fit asks for less.
# If a tenth of the bins hold too many sources to separate, they also bend the other bins' spans.
# Then only a remedy that adds this much is worth a warning.
_CROWDED, _GAIN_IN_A_CROWD = 0.1, 0.2
# At one wavelength, coherent echoes look like any fault, as in the range bins of a measured radar.
# So a remedy must restore this much, and the noise must have left as much of each source.
_CERTAIN = 0.98
_TIE = 0.02  # Remedies this close are as good, as on a ring, where several swaps give a rotation.
_MINOR = 0.1  # An eigenvalue this far below the largest hardly bends the others' vectors.
_CLEAR = 1.2  # Times the Marchenko-Pastur edge, which a finite sample oversteps a little.
_RELIABLE = 0.75  # The least share of a source that its noisy eigenvector must be expected to hold.
_SOURCES = 3  # Directions that may share the bins among them, as talkers and tones do.
_CLAIM = 0.95  # The share with which a further direction may claim a bin from the first.
_SPARSE = 4.0  # Wavelengths between neighbours, where each source has 8 grating lobes or more.
# These only bound the work.
_SUSPECTS, _FEWEST_BINS, _MOST_BINS, _NUMBERS = 8, 4, 32, 2**19

_UNITS = np.array([10, 100, 1000, 1 / 0.0254, 1e6])  # Between them lie wrong speeds, and feet.
_SCALES = np.concatenate([_UNITS, 1 / _UNITS, np.geomspace(1 / 30, 30, 81)])
_FINER_SCALES = np.geomspace(1 / 1.04, 1.04, 9)  # Around the best of those.
_RANGES = np.geomspace(0.5, 32, 25)  # In radii of the array.


class Hearing(NamedTuple):
    """The sources' `spans` (F, N, k) at the `wavelengths` (F,), and the array that should fit them.

    Its sensors are at `places` (N, 3), and sources may lie `towards` (G, 3), at a `distance`.
    It is `crowded` if many other bins held too many sources.
    """

    spans: np.ndarray
    wavelengths: np.ndarray
    places: np.ndarray
    towards: np.ndarray
    crowded: bool
    distance: float = np.inf

    def responses(self) -> np.ndarray:
        """(F, G, N) with a norm of 1."""
        if np.isinf(self.distance):
            leads = self.towards @ self.places.T
        else:
            leads = -np.linalg.norm(self.distance * self.towards[:, None] - self.places, axis=-1)
        turns = leads / self.wavelengths[:, None, None]
        phases = (2 * np.pi * (turns - turns.round())).astype(np.float32)
        return (np.cos(phases) + 1j * np.sin(phases)) / len(self.places) ** 0.5

    def shares(self) -> np.ndarray:
        """(F, G) how much of each response lies in its bin's span."""
        return (abs(self.responses() @ self.spans.conj()) ** 2).sum(-1).clip(max=1)

    def fit(self) -> float:
        """The mean share, where each bin takes the best of a few directions, chosen in turn."""
        shares = self.shares()
        best, others = shares[:, [shares.sum(0).argmax()]], shares * (shares > _CLAIM)
        for _ in range(_SOURCES - 1):
            best = np.maximum(best, others[:, [np.maximum(best, others).sum(0).argmax()]])
        return float(best.mean())


class Remedy(NamedTuple):
    """The `fit` if a `mistake` is undone, and the `advice`. It must add at least `gain`."""

    fit: float
    mistake: str
    advice: str
    gain: float = _GAIN


def spacing(places: np.ndarray) -> float:
    """The median distance from a sensor to its nearest neighbour."""
    distinct = np.unique(places, axis=0)
    if len(distinct) < 2 or np.iscomplexobj(places) or not np.isfinite(places).all():
        return 0.0
    return float(np.median(KDTree(distinct).query(distinct, 2)[0][:, 1]))


def check(
    found: Covariances, places: np.ndarray, angles: np.ndarray, elevation: float, echoes: bool
) -> list[str]:
    """A warning if the data do not fit. If the user expects `echoes`, it needs a cause."""
    live = np.flatnonzero(found.matrices.any((0, 1)))
    towards = unit_vectors(np.radians(angles), np.radians(elevation))
    heard = found._replace(matrices=found.matrices[:, live][..., live])
    scene = _scene(heard, places[live], towards)
    if scene is not None and (fit := scene.fit()) < 1 - _GAIN:
        verdict = f"the data do not fit the array: the best directions explain {fit:.0%} of them"
        needed = (_HELPED if fit < _POOR else _CURED) * (1 - fit)
        needed = max(needed, _GAIN_IN_A_CROWD * scene.crowded)
        remedies = [r for r in _remedies(scene, live) if r.fit - fit > max(r.gain, needed)]
        if narrowband := len(found.wavelengths) == 1:
            clear = (abs(scene.spans) ** 2).sum(1).max() < 1 / _CERTAIN  # Hardly lengthened.
            remedies = [remedy for remedy in remedies if clear and remedy.fit > _CERTAIN]
        if remedies:
            best = max(remedies)
            alike = [remedy for remedy in remedies if remedy.advice == best.advice]
            tied = [remedy.mistake for remedy in alike if remedy.fit > best.fit - _TIE]
            return [f"{verdict}, but {best.fit:.0%} if {', or if '.join(tied)}; {best.advice}"]
        if fit < _POOR and not (echoes or narrowband or scene.crowded):
            return [
                f"{verdict}, so the peaks may be wrong; check the speed, the positions and their "
                "unit, the channels' order and polarity, and whether the source is near or echoes"
            ]
    # On a line, positions that are too large fit perfectly, with a source nearer to broadside.
    if (apart := spacing(places) / np.median(found.wavelengths)) > _SPARSE:
        return [
            f"the sensors are {apart:.0f} wavelengths apart, so the peaks may be wrong; check the "
            "speed or wavelength, and the unit of the positions"
        ]
    return []


def _scene(found: Covariances, places: np.ndarray, towards: np.ndarray) -> Hearing | None:
    """The bins in which a few sources stand clear of the rest, or None without any."""
    bins = np.flatnonzero(found.powers.all(1))
    each = [_span(matrix, found.length) for matrix in found.coherences[bins]]
    spans = {at: span for at, span in zip(bins, each, strict=True) if span is not None}
    crowded = len(spans) < (1 - _CROWDED) * len(bins)
    usable = [at for at, span in spans.items() if span.size]
    if not usable:
        return None
    most = np.clip(_NUMBERS // (len(towards) * len(places)), _FEWEST_BINS, _MOST_BINS)
    # Evenly spaced bins would let a wrong delay fit them all.
    chosen = np.random.default_rng(0).permutation(usable)[:most]
    rank = max(spans[at].shape[1] for at in chosen)
    padded = [np.pad(spans[at], ((0, 0), (0, rank - spans[at].shape[1]))) for at in chosen]
    stacked, centred = np.array(padded, np.complex64), places - places.mean(0)
    return Hearing(stacked, found.wavelengths[chosen], centred, towards, crowded)


def _span(coherence: np.ndarray, count: int) -> np.ndarray | None:
    """(N, k) the fewest eigenvectors that leave only noise or minor sources, or None if k > N/2.

    Noise turns an eigenvector away from its source. In the spiked model, a source θ times the
    noise keeps the share (1 − c/θ²)/(1 + c/θ) for c = N/L, and the vectors are lengthened by that.
    """
    values, vectors = np.linalg.eigh(coherence)
    values, vectors, sensors = values[::-1].clip(0), vectors[:, ::-1], len(values)
    for rank in range(sensors // 2 + 1):
        rest = values[rank:]
        edge = (1 + np.sqrt(len(rest) / count)) ** 2 * rest.mean()
        if rest[0] < _MINOR * values[0] or (len(rest) > 1 and rest[0] < _CLEAR * edge):
            weakness = rest.mean() / np.maximum(values[:rank] - rest.mean(), np.finfo(float).eps)
            ratio = sensors / count
            kept = (1 - ratio * weakness**2) / (1 + ratio * weakness)
            return vectors[:, :rank] / np.sqrt(kept) if (kept > _RELIABLE).all() else vectors[:, :0]
    return None


def _remedies(scene: Hearing, channels: np.ndarray) -> Iterator[Remedy]:
    """Each likely mistake, undone. The `channels` are the user's numbers for the sensors."""
    sensors, suspects = np.arange(len(channels)), sorted(_worst_channels(scene))
    for at in suspects:
        name = f"channel {channels[at]} (counting from 0)"
        signs = np.where(sensors == at, -1, 1).astype(np.float32)[:, None]
        fit = scene._replace(spans=scene.spans * signs).fit()
        yield Remedy(fit, f"{name} is inverted", "check its polarity")
        if len(sensors) > 3:  # Two sensors fit almost anything.
            # This cures an inverted channel too, so it must lose a tie.
            fit = _without(scene, at).fit() - _TIE
            advice = "check its position and its signal, or leave it out with --channels"
            yield Remedy(fit, f"{name} is left out", advice, _GAIN - _TIE)
    for first, second in combinations(suspects, 2):
        swapped = sensors.copy()
        swapped[[first, second]] = second, first
        fit = scene._replace(places=scene.places[swapped]).fit()
        pair = f"channel {channels[first]} and channel {channels[second]} are swapped"
        yield Remedy(fit, pair, "check their order, counting from 0")

    scale = 1.0
    for factors in (_SCALES, _FINER_SCALES):
        tried = [(scene._replace(places=x * scene.places).fit(), x) for x in scale * factors]
        fit, scale = max(tried)
    advice = "check their unit and the speed or wavelength"
    if 1 / _UNITS.min() < scale < 1:  # A wave from above crosses a level array faster.
        advice += ", or the source's --elevation"
    yield Remedy(fit, f"the positions are multiplied by {scale:.2g}", advice, _GAIN_BY_SCALE)

    if len(sensors) <= 3:  # A direction and a distance fit any two differences of phase.
        return
    radius = np.linalg.norm(scene.places, axis=1).max()
    fit, radii = max((scene._replace(distance=x * radius).fit(), x) for x in _RANGES)
    near = f"the source is about {radii:.2g} times the array's radius from its centre"
    advice = "that is too near for a plane wave, so move it away, or use a part of the array"
    yield Remedy(fit, near, advice)


def _worst_channels(scene: Hearing) -> np.ndarray:
    """Those on which the best direction's response lies furthest outside the spans."""
    best = scene._replace(towards=scene.towards[[scene.shares().sum(0).argmax()]]).responses()
    outside = best - best @ scene.spans.conj() @ scene.spans.mT
    return np.argsort(-(abs(outside) ** 2).sum((0, 1)))[:_SUSPECTS]


def _without(scene: Hearing, channel: int) -> Hearing:
    vectors, lengths, _ = np.linalg.svd(np.delete(scene.spans, channel, 1), full_matrices=False)
    spans = vectors * (lengths**2 > _MINOR)[:, None]
    return scene._replace(spans=spans, places=np.delete(scene.places, channel, 0))
