"""The weight of each bin in a broadband scan.

Bins count alike, or the loud low ones would blur a talker's bearing. But a tone has all its power
in one place, and must count for that power.
"""

import numpy as np
from scipy import ndimage

from jaxshrink.fitting.directions.scan import Covariances

_LOBE = 2  # A Hann window spreads a tone over this many bins on each side.
_AROUND = 17  # The bins whose median is the background: over three times a tone's.
# 15 dB over the background. A tone with half the power of a band of 64 bins has 16 dB, and the
# harmonics of a recorded talker stay below it.
_PROMINENT = 10**1.5
_MOST = 10  # Times the weight of all other bins, which leaves their sources among the peaks.


def merge(found: Covariances) -> tuple[Covariances, np.ndarray, np.ndarray]:
    """The covariances with each tone in one bin, the bins' weights, and the tones' places.

    A tone's bin has the tone's own wavelength. The loudest tone comes first.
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
    shares = loud / max(power[plain].sum(), loud.max() / _MOST)
    weights = np.concatenate([shares * max(plain.sum(), 1), np.ones(plain.sum())])
    wavelengths = 1 / np.concatenate([centres, frequencies[plain]])
    joined = Covariances(np.concatenate([merged, matrices[plain]]), wavelengths, found.length)
    return joined, weights, np.arange(len(merged))
