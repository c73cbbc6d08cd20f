"""Recognising real channels that are the pairs I₀, Q₀, I₁, Q₁, ... of a receiver's samples.

Baseband samples z = I + jQ are circular: E[zzᵀ] vanishes, at every lag, while E[zzᴴ] does not.
For real sensors, such as microphones, that are paired in the same way, the two are about as large.
"""

from pathlib import Path

import numpy as np

from .entries import Array

_FRAMES, _PAIRS, _SEGMENTS = 8192, 16, 512  # No more than these are examined.
_FEWEST_FRAMES = 12
# The share of E[zzᴴ]'s energy that E[zzᵀ] gets from a receiver whose I and Q are 10° off square.
_IMBALANCE = 0.03
# These two were set on simulated receivers and microphones, from 12 frames and one pair upwards.
_MARGIN, _LEAST_EVIDENCE = 3, 12
_BINS, _IN_BINS = 128, 0.003  # A share of E[zzᵀ] that a band of an octave exceeds, as simulated.


def check_not_pairs(path: Path, samples: Array) -> None:
    """Raise if the `samples` (frames, channels) of a file seem to need --iq."""
    if looks_like_pairs(samples):
        raise ValueError(
            f"{path}: the channels look like the parts I and Q of complex samples; pass --iq if "
            "they are, or --no-iq if each is a real sensor"
        )


def looks_like_pairs(samples: Array) -> bool:
    """Whether `samples` (frames, channels) are real, and circular once they are paired."""
    frames, channels = samples.shape
    if np.iscomplexobj(samples) or channels % 2 or frames < _FEWEST_FRAMES:
        return False
    # Evenly spaced frames could keep step with a tone.
    times = np.random.default_rng(0).choice(frames - 2, min(frames - 2, _FRAMES), replace=False)
    parts = samples[np.stack([times, times + 1, times + 2]), : 2 * _PAIRS].astype(np.float64)
    parts = parts[:, np.isfinite(parts).all((0, 2))]
    if not parts.any():
        return False
    z = np.ascontiguousarray(parts / abs(parts).max()).view(np.complex128)
    covariance, pseudo, circular = _energies(z[:2])
    # A slow signal has few independent samples, and its differences have more. They only settle a
    # doubt, because between microphones the highest frequencies can be in quadrature by chance.
    if not circular and covariance > 2 * pseudo:
        *_, circular = _energies(np.diff(z, axis=0))
    return circular and not _is_a_delay(samples, pseudo / covariance)


def _is_a_delay(samples: Array, overall: float) -> bool:
    """Whether E[zzᵀ] has far more energy frequency by frequency than its `overall` share.

    A delay between microphones puts them in quadrature at one frequency only. On its two sides
    E[zzᵀ] has opposite signs, and cancels over the band.
    """
    if not (count := len(samples) // _BINS):
        return False
    starts = _BINS * np.random.default_rng(0).choice(count, min(count, _SEGMENTS), replace=False)
    parts = samples[starts[None] + np.arange(_BINS)[:, None], : 2 * _PAIRS].astype(np.float64)
    parts = np.nan_to_num(parts, posinf=0, neginf=0)
    z = np.ascontiguousarray(parts / (abs(parts).max() or 1)).view(np.complex128)
    z = np.fft.fft((z - z.mean((0, 1))) * np.hanning(_BINS)[:, None, None], axis=0)
    mirror, powers = z[-np.arange(_BINS)], (abs(z) ** 2).sum(2)
    chance = (powers * powers[-np.arange(_BINS)]).sum()
    covariance, pseudo = ((abs(z.mT @ other) ** 2).sum() for other in (z.conj(), mirror))
    return bool(pseudo > (2 * overall + _IN_BINS) * covariance + _MARGIN * chance)


def _energies(z: Array) -> tuple[float, float, bool]:
    """‖E[zzᴴ]‖² and ‖E[zzᵀ]‖² over the lags 0 and 1 at unit power, and whether that is circular.

    `z` (2, frames, pairs) holds some frames, and then the successor of each.
    """
    z = z - z.mean(1, keepdims=True)
    levels = np.sqrt((abs(z) ** 2).mean((0, 1)))
    z = z[..., levels > 0] / levels[levels > 0]
    _, frames, pairs = z.shape
    moments = z[0].T @ z.conj() / frames, z[0].T @ z / frames
    # A channel's likeness to itself is no evidence: unrelated real channels have that too.
    moments[0].real[:, range(pairs), range(pairs)] = 0
    covariance, pseudo = ((abs(moment) ** 2).sum() for moment in moments)
    chance = 3 * pairs**2 / frames  # The mean of `pseudo` for white circular noise.
    small = pseudo < _IMBALANCE * covariance + _MARGIN * chance
    evident = covariance > _MARGIN * pseudo + _LEAST_EVIDENCE / frames
    return covariance, pseudo, bool(small and evident)
