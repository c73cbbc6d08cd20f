"""One recording on its way to an estimator. Each defect is a step from `Problem` to `Problem`."""

from typing import NamedTuple

import numpy as np

_VISIBLE = 1e-8  # The least share of a look's power that must be left for it to be estimated.


class Problem(NamedTuple):
    """MVDR in the n dimensions that are left of the user's N.

    Attributes:
        snapshots: (L, n), those that count.
        steering: (K, n), one look a row.
        target: (n, n), or None.
        basis: (N, n) the B that turns our weights v into the user's Bv; None while it is I.
        floor: the least white noise gain in dB for these steering vectors, or None.
        blind: (K,) the looks that lie wholly in lost directions, or None.
        notes: what the user should be warned of.
    """

    snapshots: np.ndarray
    steering: np.ndarray
    target: np.ndarray | None = None
    basis: np.ndarray | None = None
    floor: float | None = None
    blind: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    @property
    def sensors(self) -> int:
        return self.snapshots.shape[1]

    def noting(self, *notes: str) -> "Problem":
        return self._replace(notes=self.notes + notes)

    def within(self, basis: np.ndarray) -> "Problem":
        """The problem whose weights are confined to the orthonormal columns of `basis` (n, n′)."""
        real = self.snapshots.real.dtype
        basis = basis.astype(np.result_type(real, 1j) if np.iscomplexobj(basis) else real)
        steering, unit = self.steering @ basis.conj(), abs(self.steering).max(1, keepdims=True)
        share = (abs(steering / unit) ** 2).sum(1) / (abs(self.steering / unit) ** 2).sum(1)
        blind = (share < _VISIBLE) | (False if self.blind is None else self.blind)
        # What a steering vector loses, the white noise gain loses too, so the floor must rise.
        lost_db = -10 * np.log10(float(share[~blind].min(initial=1)))
        return self._replace(
            snapshots=self.snapshots @ basis.conj(),
            steering=np.where(blind[:, None], 1, steering),
            blind=blind,
            floor=None if self.floor is None else self.floor + lost_db,
            target=None if self.target is None else basis.conj().T @ self.target @ basis,
            basis=basis if self.basis is None else self.basis @ basis,
        )

    def widen(self, covariance: np.ndarray) -> np.ndarray:
        """Covariances (..., n, n) on all N channels. Lost directions get the mean eigenvalue."""
        assert self.basis is not None
        mean = np.einsum("...ii->...i", covariance).real.mean(-1)[..., None, None]
        lost = np.eye(len(self.basis), dtype=mean.dtype) - self.basis @ self.basis.conj().T
        return self.basis @ covariance @ self.basis.conj().T + mean * lost
