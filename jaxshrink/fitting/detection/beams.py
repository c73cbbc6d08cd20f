"""Each cell as each look sees it, with the whole line for training.

No echo is a large part of a line, so these beams do not null one that spreads into its own window.
They say how strong an echo is and which look it belongs to, which a p-value does not.
"""

from typing import NamedTuple

import numpy as np

from jaxshrink.core.arrays.plain import in_double
from jaxshrink.fitting.detection.survey import TINY, powers, unit, whitener

_ALIKE = 0.25  # Looks whose squared cosine is larger lie in one main lobe.
# A further target in a cell leaves at most this share of what the others left. The look next to
# another's must leave less, because an echo between two looks is fitted fairly well by the pair.
_LEFT, _LEFT_IF_NEXT = 0.3, 0.05
_CLEAR = 20  # The power over a component's median, 13 dB, that noise alone does not give a look.
_CHANCE = 1e-3  # That a look fits a random remainder as well as a further target must.


class Beams(NamedTuple):
    """T cells and G looks in the line's k `components`.

    Attributes:
        cells: (T, k).
        looks: (G, k).
        weights: (T, k) how much each component counts. They load the covariance by the cell's own
            power, since interference that is weaker than an echo is not worth nulling.
        log_echoes: (T, G) the log of the amplitude that each look finds in each cell.
        shares: (T, G) the part of the cell's power that this explains.
    """

    cells: np.ndarray
    looks: np.ndarray
    weights: np.ndarray
    log_echoes: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, steering: np.ndarray) -> "Beams":
        scaled, peaks = in_double(rows), abs(steering).max(1)
        matrix = whitener(scaled)
        cells, looks = scaled @ matrix, (steering / peaks[:, None]) @ matrix
        power, inverse = abs(cells) ** 2, (abs(matrix) ** 2).sum(0)
        weights = 1 / (1 + power.sum(1, keepdims=True) * inverse / inverse.max())
        outputs = np.maximum(abs((weights * cells) @ looks.conj().T), TINY)
        gains = np.maximum(weights @ (abs(looks) ** 2).T, TINY)
        log_units = np.log(abs(rows).max() / abs(scaled).max()) - np.log(peaks)
        shares = outputs**2 / gains / np.maximum((weights * power).sum(1, keepdims=True), TINY)
        return cls(cells, looks, weights, np.log(outputs / gains) + log_units, shares)

    def log_remainders(self) -> np.ndarray:
        """(T,) the log of the whitened power that each cell's best look leaves."""
        seen = (abs(self.cells @ self.looks.conj().T) ** 2 / powers(self.looks)).max(1)
        return np.log(np.maximum(powers(self.cells) - seen, TINY))

    def distinct(self, found: np.ndarray) -> np.ndarray:
        """(2, K) the cells and looks that are `found` (T, G), and are not another look's echo."""
        cells = np.flatnonzero(found.any(1))
        best = np.where(found[cells], self.shares[cells], -1).argmax(1)
        pairs = [*zip(cells.tolist(), best.tolist(), strict=True)]
        for cell, first in pairs.copy():
            if found[cell].sum() > 1:
                pairs += [(cell, look) for look in self._further(cell, first) if found[cell, look]]
        return np.array(pairs, int).reshape(-1, 2).T

    def _further(self, cell: int, first: int) -> list[int]:
        """The looks of a cell's other targets, by orthogonal matching pursuit."""
        root, count = np.sqrt(self.weights[cell]), self.cells.shape[1]
        looks = unit(self.looks * root)
        rest, used, listed = np.vstack([self.cells[cell] * root, looks]), [first], []
        for step in range(1, min(count // 2, len(looks))):
            taken = rest[1 + used[-1]] / max(np.linalg.norm(rest[1 + used[-1]]), TINY)
            rest = rest - np.outer(rest @ taken.conj(), taken)
            power = (abs(rest) ** 2).sum(1)
            fits = abs(rest[1:] @ rest[0].conj()) ** 2 / np.maximum(power[1:], 1e-6)
            look = fits.argmax()
            most = _LEFT_IF_NEXT if abs(look - np.array(used)).min() == 1 else _LEFT
            most = min(most, _CHANCE ** (1 / (count - step - 1)))
            apart = (abs(looks[used] @ looks[look].conj()) ** 2).max() < _ALIKE
            if apart and fits[look] > max((1 - most) * power[0], _CLEAR * root.max() ** 2):
                listed.append(look)
            used.append(look)
        return listed
