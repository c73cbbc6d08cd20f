"""From a long multichannel recording to power against azimuth, in bounded memory."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from jaxshrink.core.arrays.channels import idle_channels
from jaxshrink.fitting.directions.capon_spectrum import capon_spectrum
from jaxshrink.fitting.directions.manifolds import FLAT, unit_vectors
from jaxshrink.fitting.warning import symptoms
from jaxshrink.plumbing.notices import warn

# These two bound the memory, to some tens and a few hundred megabytes.
PIECE_NUMBERS, _STEERING_NUMBERS = 2**20, 2**23
# The rest are round figures, and no bearing hangs on their exact values.
_STEP_DEG = 0.5  # A quarter of the beam of an array that is 30 wavelengths wide.
_BINS = 64  # Across the band, where the recording is long enough.
_FEWEST_FRAMES = 16  # A short recording gives up bins to get this many snapshots in each.
_SHORTEST_FRAME = 16
# A delay acts as a phase only within a frame that is several times as long. Under a Hann window,
# the two ends of the array keep 90% of their correlation at 8 times, and 17% at 2.
_AMPLE_CROSSINGS, _FEWEST_CROSSINGS = 8, 2
# A channel hears nothing if it has under a tenth of the median channel's coherence with the others,
# provided that this is at least 0.3, which one source gives at an SNR of 1 dB.
_DEAF, _COHERENT = 0.1, 0.3
_COHERENT_IN_ONE_BIN = 0.8  # There, echoes can also cancel at one sensor, as in a measured radar.
_MOST_PEAKS, _LOWEST_PEAK = 5, 0.01  # The latter is a share of the highest.

_LOBE = 2  # A Hann window spreads a tone over this many bins on each side.
_AROUND = 17  # The bins whose median is the background: over three times a tone's.
# 15 dB over the background. A tone with half the power of a band of 64 bins has 16 dB, and the
# harmonics of a recorded talker stay below it.
_PROMINENT = 10**1.5
_LOUDEST_TONE = 10  # Times the weight of all other bins, whose sources then stay among the peaks.


class Covariances(NamedTuple):
    """`matrices` (F, N, N) at the `wavelengths` (F,), each an average of `length` snapshots."""

    matrices: np.ndarray
    wavelengths: np.ndarray
    length: int

    @property
    def powers(self) -> np.ndarray:
        """(F, N) each channel's power in each bin."""
        return np.einsum("fii->fi", self.matrices).real.clip(0)

    @property
    def coherences(self) -> np.ndarray:
        """The matrices with a unit diagonal, where gains do not matter; 0 for a silent channel."""
        levels = np.sqrt(np.where(self.powers > 0, self.powers, np.inf))
        return self.matrices / levels[:, :, None] / levels[:, None, :]


class Sampling(NamedTuple):
    """A recording's `samples` and their `rate` in Hz. Complex samples have a `centre` frequency."""

    samples: int
    rate: float
    centre: float | None

    def frequencies(self, length: int) -> np.ndarray:
        if self.centre is None:
            return scipy.fft.rfftfreq(length, 1 / self.rate)
        return self.centre + scipy.fft.fftfreq(length, 1 / self.rate)


def check_positions(positions: np.ndarray) -> np.ndarray:
    """Positions as (N, 3)."""
    places = positions[:, None] if positions.ndim == 1 else positions
    if places.ndim != 2 or places.shape[1] > 3 or len(places) < 2 or np.iscomplexobj(places):
        raise ValueError(
            "positions must have a row of up to three real coordinates for each of at least 2 "
            f"sensors, not the shape {positions.shape}"
        )
    places = np.pad(places.astype(float), ((0, 0), (0, 3 - places.shape[1])))
    if not np.isfinite(places).all() or not np.ptp(places[:, :2], axis=0).any():
        raise ValueError("positions must be finite, and differ in x or y to tell azimuths apart")
    return places - places.mean(0)


def azimuths(places: np.ndarray) -> tuple[np.ndarray, bool]:
    """The angles to scan, and whether they close a circle. A line cannot tell front from back."""
    _, extent, ((x, y), _) = np.linalg.svd(places[:, :2], full_matrices=False)
    if extent[1] > FLAT * extent[0]:
        return np.arange(-180, 180, _STEP_DEG), True
    broadside = 90 - (90 - np.degrees(np.arctan2(-y, x)).round(6)) % 180
    return broadside + np.arange(-90, 90 + _STEP_DEG, _STEP_DEG), False


def _frame_length(sampling: Sampling, band: tuple[float, float], crossing: float) -> int:
    """The STFT's length, for a wave that takes `crossing` seconds to pass the array."""
    samples, rate, _ = sampling
    for_the_band = rate * _BINS / (band[1] - band[0])
    wanted = max(for_the_band, _AMPLE_CROSSINGS * crossing * rate, _SHORTEST_FRAME)
    length = 2 ** int(np.ceil(np.log2(wanted)))
    while length > _SHORTEST_FRAME and 2 * samples < (_FEWEST_FRAMES + 1) * length:
        length //= 2
    if length < _FEWEST_CROSSINGS * crossing * rate:
        warn(
            f"a wave takes {crossing * rate:.0f} samples to cross the array, and this recording "
            f"allows frames of only {length}; record for longer, or check the speed and the unit"
        )
    return length


def broadband(
    pieces: Iterable[np.ndarray],
    sampling: Sampling,
    band: tuple[float, float],
    speed: float,
    places: np.ndarray,
) -> Covariances:
    """The covariance in each bin of an STFT that lies within the band."""
    length = _frame_length(sampling, band, 2 * float(np.linalg.norm(places, axis=1).max()) / speed)
    frequencies = sampling.frequencies(length)
    chosen = (frequencies >= band[0]) & (frequencies <= band[1]) & (frequencies > 0)
    if sampling.centre is None:
        chosen[-1] = False  # The bin at half the rate is real, and has no direction.
    if not chosen.any():
        raise ValueError(
            f"the band holds none of the recording's frequencies, which run from "
            f"{frequencies.min():g} to {frequencies.max():g} Hz in steps of "
            f"{sampling.rate / length:g}; change --band, --rate or --centre"
        )
    total, count = 0, 0
    for spectra in _stft(pieces, length):
        snapshots = spectra[..., chosen].transpose(2, 0, 1)
        total, count = total + snapshots.mT @ snapshots.conj(), count + len(spectra)
    return Covariances(np.asarray(total) / _enough(count), speed / frequencies[chosen], count)


def narrowband(pieces: Iterable[np.ndarray], wavelength: float, remove_mean: bool) -> Covariances:
    """The covariance of the samples themselves; of their analytic signal if they are real."""
    total, mean, count = 0, 0, 0
    for piece in _finite(pieces):
        if not np.iscomplexobj(piece):  # A real wave from one side is also one from the other.
            piece = scipy.fft.rfft(piece, axis=0, norm="ortho")[1 : (len(piece) + 1) // 2]
        else:
            mean = mean + piece.sum(0)
        total, count = total + piece.T @ piece.conj(), count + len(piece)
    matrix, offset = np.asarray(total) / _enough(count), np.outer(mean, np.conj(mean)) / count**2
    if remove_mean:
        matrix = matrix - offset
    elif matrix.any():
        share = np.trace(offset).real / np.trace(matrix).real
        for text in symptoms.offset_of_share(share, count, is_complex=True):
            warn(text)
    return Covariances(matrix[None], np.array([wavelength]), count)


def _enough(count: int) -> int:
    if count < 2:
        raise ValueError("the recording is too short: it gives fewer than 2 snapshots")
    return count


def _finite(pieces: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The pieces in double precision, checked."""
    seen = 0
    for piece in pieces:
        if not (finite := np.isfinite(piece)).all():
            sample, channel = np.argwhere(~finite)[0] + (seen, 0)
            raise ValueError(f"sample {sample} of channel {channel} is not finite; repair it")
        seen += len(piece)
        yield piece.astype(np.result_type(piece, float), copy=False)


def _stft(pieces: Iterable[np.ndarray], length: int) -> Iterator[np.ndarray]:
    """Spectra (frames, N, bins) under a Hann window at half overlap, across the pieces' joins."""
    window, hop, rest = np.hanning(length + 1)[:-1], length // 2, None
    for piece in _finite(pieces):
        rest = piece if rest is None else np.concatenate([rest, piece])
        if len(rest) >= length:
            frames = sliding_window_view(rest, length, axis=0)[::hop]
            transform = scipy.fft.fft if np.iscomplexobj(rest) else scipy.fft.rfft
            yield transform((frames - frames.mean(-1, keepdims=True)) * window)
            rest = rest[len(frames) * hop :]


def without_idle_channels(found: Covariances) -> Covariances:
    """The covariances with zeros for the channels that are idle over the band as a whole.

    They are far quieter than the rest, or hold noise of their own while the rest share a source.
    Bin by bin they would escape wherever the other channels are quiet too.
    """
    powers = found.powers
    live = ~idle_channels(np.sqrt(powers.sum(0)), np.ones(powers.shape[1]))
    if (weights := np.median(powers, axis=1)).any():
        pairs = np.average(abs(found.coherences) ** 2, 0, weights) * (1 - np.eye(len(live)))
        coherence = pairs.max(1) - 2 / found.length  # Chance gives 1/L, and rarely twice that.
        enough = _COHERENT if len(powers) > 1 else _COHERENT_IN_ONE_BIN
        if (typical := np.median(coherence[live])) > enough:
            live &= coherence > _DEAF * typical
    return found._replace(matrices=found.matrices * np.outer(live, live))


def spectra(
    found: Covariances,
    places: np.ndarray,
    angles: np.ndarray,
    elevation: float,
    subarray: int | None,
) -> np.ndarray:
    """(F, K) each bin's Capon spectrum, scaled to its own peak. A silent bin's is zero."""
    live = np.flatnonzero(found.matrices.any((1, 2)))
    if not len(live):
        raise ValueError("the recording is silent in the band; check the file and --band")
    scaled = np.zeros((len(found.matrices), len(angles)))
    leads = unit_vectors(np.radians(angles), np.radians(elevation)) @ places.T
    at_once = max(1, _STEERING_NUMBERS // leads.size)
    for bins in np.array_split(live, -(-len(live) // at_once)):
        looks = np.exp(2j * np.pi * leads / found.wavelengths[bins, None, None])
        powers = capon_spectrum(found.matrices[bins], looks, subarray, count=found.length)
        scaled[bins] = powers / powers.max(1, keepdims=True)
    return scaled


def peaks(power: np.ndarray, circular: bool) -> np.ndarray:
    """The places of the highest local maxima within 20 dB of the top, in falling order."""
    padded = np.pad(power, 1, "wrap") if circular else np.pad(power, 1)
    highest = (power > padded[:-2]) & (power >= padded[2:])
    tops = np.flatnonzero(highest & (power > _LOWEST_PEAK * power.max()))
    return tops[np.argsort(-power[tops])][:_MOST_PEAKS]


def merge_tones(found: Covariances) -> tuple[Covariances, np.ndarray, np.ndarray]:
    """The covariances with each tone in one bin, the bins' weights, and the tones' places.

    A tone's bin has the tone's own wavelength. The loudest tone comes first. Bins count alike, or
    the loud low ones would blur a talker's bearing. But a tone has all its power in one place, and
    must count for that power.
    """
    order = np.argsort(-found.wavelengths)
    matrices, frequencies = found.matrices[order], 1 / found.wavelengths[order]
    power = found.powers.sum(1)[order]
    highest = power == ndimage.maximum_filter1d(power, 2 * _LOBE + 1)
    background = ndimage.median_filter(power, min(_AROUND, len(power)), mode="mirror")
    tones = np.flatnonzero(highest & (power > _PROMINENT * background))
    tones = tones[np.argsort(-power[tones])]

    plain, merged, centres = np.ones(len(power), bool), [], []
    for tone in tones:
        lobe = plain & (abs(np.arange(len(power)) - tone) <= _LOBE)
        if lobe[tone]:
            merged.append(matrices[lobe].sum(0))
            centres.append(np.average(frequencies[lobe], weights=power[lobe]))
            plain &= ~lobe
    if not merged:
        return found, np.ones(len(power)), tones
    loud = np.einsum("fii->f", np.array(merged)).real
    shares = loud / max(power[plain].sum(), loud.max() / _LOUDEST_TONE)
    weights = np.concatenate([shares * max(plain.sum(), 1), np.ones(plain.sum())])
    wavelengths = 1 / np.concatenate([centres, frequencies[plain]])
    joined = Covariances(np.concatenate([merged, matrices[plain]]), wavelengths, found.length)
    return joined, weights, np.arange(len(merged))
