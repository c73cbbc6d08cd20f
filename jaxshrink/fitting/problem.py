"""One recording on its way to an estimator. Each defect is a step from `Problem` to `Problem`."""

from typing import NamedTuple

import numpy as np

from jaxshrink.core.arrays.plain import in_double

# The least share of a look's power that must be left for it to be estimated: a round figure, well
# above the 1e-14 that single precision's round-off leaves.
_VISIBLE = 1e-8


class Problem(NamedTuple):
    """MVDR in the n dimensions that are left of the user's N.

    Our weights v are the user's `basis`·v/`units`.

    Attributes:
        snapshots: (L, n), those that count.
        steering: (K, n), one look a row.
        target: (n, n), or None.
        nulls: (C, n) vectors that the weights must be orthogonal to, or None.
        floor: the least white noise gain in dB for these steering vectors, or None.
        averaged: if the rows only stand in for a covariance, the number of snapshots behind it.
        manifold: (G, n) the array's responses, or None.
        sector: (G,) which of them the signal may have, or None.
        weights: (L,) the snapshots' weights, which are positive and at most 1, or None.
        paired: whether each snapshot is followed by its mirror image.
        units: (N,) what each channel was divided by, or None.
        basis: (N, n) with orthonormal columns, or None while it is the identity.
        blind: (K,) the looks that lie wholly in lost directions, or None.
        warnings: what the user must hear of.
        remarks: what goes into the fit's `reason`.
    """

    snapshots: np.ndarray
    steering: np.ndarray
    target: np.ndarray | None = None
    nulls: np.ndarray | None = None
    floor: float | None = None
    averaged: float | None = None
    manifold: np.ndarray | None = None
    sector: np.ndarray | None = None
    weights: np.ndarray | None = None
    paired: bool = False
    units: np.ndarray | None = None
    basis: np.ndarray | None = None
    blind: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()

    @property
    def sensors(self) -> int:
        return self.snapshots.shape[1]

    @property
    def double(self) -> bool:
        return self.steering.real.dtype == np.float64

    @property
    def effective(self) -> float:
        """The L of the formulas: with weights m, (Σm)²/Σm²."""
        if self.weights is None or not len(self.weights):
            return self.averaged or len(self.snapshots)
        weights = self.weights.astype(float)
        return float(weights.sum() ** 2 / (weights**2).sum())

    @property
    def length(self) -> int:
        """The nearest whole number of snapshots."""
        return round(self.effective)

    def weighted(self, rows: np.ndarray | None = None) -> np.ndarray:
        """The snapshots, or other `rows`, scaled so that their sum of yyᴴ is `length` times S."""
        rows = self.snapshots if rows is None else rows
        if self.weights is None:
            return rows
        return rows * np.sqrt(self.weights * (self.length / self.weights.sum()))[:, None]

    def warning(self, *texts: str) -> "Problem":
        return self._replace(warnings=self.warnings + texts)

    def remarking(self, text: str) -> "Problem":
        return self._replace(remarks=(*self.remarks, text))

    def in_units(self, units: np.ndarray) -> "Problem":
        """The problem with each channel divided by its entry. No basis may have been taken yet."""
        units = units.astype(self.snapshots.real.dtype)
        rows = {x: getattr(self, x) for x in ("snapshots", "steering", "nulls", "manifold")}
        scaled: dict = {name: array / units for name, array in rows.items() if array is not None}
        return self._replace(**scaled, units=units)

    def within(self, basis: np.ndarray) -> "Problem":
        """The problem whose weights are confined to the orthonormal columns of `basis` (n, n′)."""
        real = self.snapshots.real.dtype
        basis = basis.astype(np.result_type(real, 1j) if np.iscomplexobj(basis) else real)
        steering, share = _projected(self.steering, basis)
        blind = (share < _VISIBLE) | (False if self.blind is None else self.blind)
        # What a steering vector loses, the white noise gain loses too, so the floor must rise.
        lost_db = -10 * np.log10(float(share[~blind].min(initial=1)))
        if (manifold := self.manifold) is not None:  # Of a lost row only round-off would be left.
            manifold, left = _projected(manifold, basis)
            manifold = manifold * (left >= _VISIBLE)[:, None]
        return self._replace(
            manifold=manifold,
            snapshots=self.snapshots @ basis.conj(),
            steering=np.where(blind[:, None], 1, steering),
            target=None if self.target is None else basis.conj().T @ self.target @ basis,
            nulls=None if self.nulls is None else self.nulls @ basis.conj(),
            floor=None if self.floor is None else self.floor + lost_db,
            basis=basis if self.basis is None else self.basis @ basis,
            blind=blind,
        )

    def constrained(self) -> "Problem":
        """Linear constraints (LCMV) as a smaller MVDR problem, in the complement of the `nulls`.

        Every method serves unchanged there, and its cross-validation obeys the constraints too.
        """
        if self.nulls is None:
            return self
        size = abs(self.nulls).max(1, keepdims=True)
        axes, singular, _ = np.linalg.svd((self.nulls / np.where(size > 0, size, 1)).T)
        rank = np.count_nonzero(singular > 10 * np.finfo(singular.dtype).eps * singular[0])
        constrained = self.within(axes[:, rank:])
        if np.any(constrained.blind):
            raise ValueError(
                "no weights can meet the constraints and pass the steering vector, which is a "
                "combination of the constraints on the channels in use; drop or change one"
            )
        return constrained._replace(nulls=None)

    def on_all_channels(self) -> "Problem":
        """The same problem in the user's coordinates. Its `basis` is then a projection."""
        return self if self.basis is None else self.within(self.basis.conj().T)

    def users_weights(self, weights: np.ndarray) -> np.ndarray:
        weights = weights if self.basis is None else weights @ self.basis.T
        return weights if self.units is None else weights / self.units

    def users_steering(self, steering: np.ndarray) -> np.ndarray:
        steering = steering if self.basis is None else steering @ self.basis.T
        return steering if self.units is None else steering * self.units

    def our_weights(self, weights: np.ndarray) -> np.ndarray:
        weights = weights if self.units is None else weights * self.units
        return weights if self.basis is None else weights @ self.basis.conj()

    def users_covariance(self, covariance: np.ndarray) -> np.ndarray:
        """Covariances (..., n, n) on all N channels. Lost directions get the mean eigenvalue."""
        if (basis := self.basis) is not None:
            mean = np.einsum("...ii->...i", covariance).real.mean(-1)[..., None, None]
            lost = np.eye(len(basis), dtype=mean.dtype) - basis @ basis.conj().T
            covariance = basis @ covariance @ basis.conj().T + mean * lost
        return covariance if self.units is None else covariance * self.units * self.units[:, None]


def _projected(rows: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows' coordinates, and the share of each one's power that those hold."""
    inside, unit = rows @ basis.conj(), abs(rows).max(1, keepdims=True)
    unit = np.where(unit > 0, unit, 1)
    return inside, (abs(inside / unit) ** 2).sum(1) / np.maximum((abs(rows / unit) ** 2).sum(1), 1)


def principal_axes(snapshots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sample covariance's min(L, n) eigenvalues, falling and at any scale, and its axes."""
    rows = in_double(snapshots)
    if len(rows) < rows.shape[1]:
        axes, singular, _ = np.linalg.svd(rows.T, full_matrices=False)
        return singular**2, axes
    values, axes = np.linalg.eigh(rows.T @ rows.conj())
    return np.maximum(values[::-1], 0), axes[:, ::-1]
