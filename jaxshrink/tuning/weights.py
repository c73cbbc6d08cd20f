"""The third of the core's three parts: a weight u(d) for each snapshot, from its distance d.

    Σ = (1 − ρ)/L · Σₗ u(dₗ)·yₗyₗᴴ + ρT,    with dₗ = yₗᴴΣ⁻¹yₗ/N.

This is the S²CM of the snapshots √u·y, and for u = 1/d it is the STE (35). We solve for the L true
unknowns, as log u = x + shift. The rows are reweighted by the *log weights* x alone. Their common
factor, in which the paper's iteration crawls, only ties the loading to ρ: shift = logit ρ − log a −
unit. So each step first solves that one equation, for whichever of ρ and a is not given.

`Weight` does all this for any u, and `tyler.Tyler` has the same methods in closed form for u = 1/d.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid, logsumexp, sigmoid

from jaxshrink.core import smooth
from jaxshrink.core.derivatives import computed_as, root_of, tolerance_for
from jaxshrink.core.factorisation import Factorisation, weighted
from jaxshrink.core.linalg import abs2, adjoint, epsilon, mm, rescale
from jaxshrink.core.rows import Snapshots
from jaxshrink.core.shapes import Matrix, PerRow, Scalar
from jaxshrink.core.spectrum import Spectrum, decompose, freedom
from jaxshrink.tuning import fixed_point
from jaxshrink.tuning.existence import exists, stes_freedom
from jaxshrink.tuning.fixed_point import LONGEST_MOVE, FixedPoint, Limits, Step, iterate
from jaxshrink.tuning.minimum import find_root
from jaxshrink.tuning.tyler import Leverages, head_start

_REACH = 40.0  # How far a root in a logarithm is sought, either way.


class Weight(NamedTuple):
    """The snapshots of `base`, to be weighted by `function`, a pytree from d (L,) to u (L,).

    The methods take the log weights x, and the `spectrum` of the rows that x has reweighted.
    """

    base: Factorisation
    function: Any

    @classmethod
    def of(cls, data: Snapshots, target: Matrix | None, function: Any) -> "Weight":
        return cls(Factorisation.of(data, target), function)

    @property
    def pull(self) -> Scalar:
        """The limit of u·d as d → 0: 1 for Tyler's weight, and 0 for a bounded one."""
        pull = self._pull_at(_least(self.base.level) ** 0.5)
        return jnp.where(pull > epsilon(pull), pull, 0)

    def most_freedom(self, spectrum: Spectrum) -> Scalar | None:
        """The bound on tr H, which as ρ → 0 is N times the mean of u·d."""
        peak = jnp.maximum(self._pull_at(1.0), self._pull_at(_least(self.base.level) ** -0.5))
        most = jnp.where(self.pull > 0, stes_freedom(spectrum), spectrum.rank)
        return jnp.where(self.base.data.sensors * peak < most, self.base.data.sensors * peak, most)

    def start(self, accelerate: bool) -> PerRow:
        """The log weights at Σ = T, or after a head start if u is like Tyler's."""
        rows, sensors = self.base.spectrum.rows, self.base.data.sensors
        x = self._log_u(abs2(self._rows()).sum(1) / sensors, self.base.unit)
        if not accelerate:
            return x
        x -= logsumexp(x, b=abs2(rows).sum(1) / sensors)
        return x + jnp.where(self.pull > 0, head_start(weighted(rows, x), self.base.data.kept), 0)

    def log_odds(self, spectrum: Spectrum, log_loading: Scalar) -> Scalar:
        """The logit ρ that goes with a loading."""
        excess = partial(self._excess, spectrum, self._forms(spectrum, log_loading), log_loading)
        return _root(lambda log_odds: -excess(log_odds), log_loading + self.base.unit)

    def log_loading(self, spectrum: Spectrum, log_odds: Scalar) -> Scalar:
        """The inverse of `log_odds`."""

        def excess(log_loading: Scalar) -> Scalar:
            return self._excess(spectrum, self._forms(spectrum, log_loading), log_loading, log_odds)

        return _root(excess, log_odds - self.base.unit)

    def update(
        self,
        spectrum: Spectrum,
        x: PerRow,
        log_loading: Scalar,
        log_odds: Scalar,
        _held: Any = False,
    ) -> tuple[PerRow, PerRow]:
        """The paper's update (36) as a move in x, and a quicker move, at any common scale.

        A snapshot's distance falls as its own weight rises, by the share h that is its leverage,
        and u rises by the share `fall` of that. The quicker move allows for it. Only `Tyler` reads
        `_held`.
        """
        forms, kept = self._forms(spectrum, log_loading), spectrum.kept
        wanted = partial(self._wanted, forms, log_loading)
        logs, rate = jax.jvp(wanted, (log_odds,), (jnp.ones_like(log_odds),))
        # As logit ρ rises, the shift rises with it, and log d falls at the rate 1 − ρ.
        fall = jnp.clip(jnp.nan_to_num((rate + 1) / sigmoid(-log_odds)), 0, 1)
        move = jnp.where(kept.is_data, logs - x, 0)
        now = Leverages(jnp.exp(x) * forms * kept.floored / kept.count, kept)
        before = jnp.maximum(1 - fall * now.values, epsilon(fall))
        after = 1 - fall * now.values * jnp.exp(move)
        alone = now.centred(move + jnp.where(after > 0, jnp.log(before / after), LONGEST_MOVE))
        return move, now.equalising_move(spectrum.basis(jnp.exp(log_loading)), alone, fall)

    def solve(self, log_odds: Scalar, limits: Limits) -> FixedPoint:
        """The log weights at logit ρ, with the log of their loading as `aux`."""
        rows, kept, unit = self.base.spectrum.rows, self.base.data.kept, self.base.unit

        def evaluate(x: PerRow, _aux: Scalar, _steps: Array) -> Step:
            spectrum = decompose(weighted(rows, x), kept).frozen()
            at = self.log_loading(spectrum, log_odds) if limits.accelerate else log_odds - unit
            move, quick = self.update(spectrum, x, at, log_odds)
            left = fixed_point.residual(move, kept)
            small = left <= fixed_point.tolerance(limits, spectrum.values, at, tolerance_for(left))
            return Step(quick if limits.accelerate else move, left, small, at)

        start, solvable = self.start(limits.accelerate), exists(self.base, log_odds, self.pull)
        return iterate(evaluate, start, log_odds, limits, fixed_point.importance(kept), solvable)

    def tracked(self, x: PerRow, *solved: Any) -> PerRow:
        """The solution x with its derivative, given its spectrum, log loading and logit ρ."""
        return root_of(_move, None, x, (self, *solved))

    def _pull_at(self, distance: float) -> Scalar:
        distances = jnp.full(len(self.base.data.rows), distance, self.base.level.dtype)
        return self.function(distances).max() * distance

    def _rows(self) -> Array:
        """The whitened snapshots yᴴ, over the base's amplitude."""
        return self.base.whiten(rescale(self.base.data.rows.conj(), self.base.amplitude))

    def _forms(self, spectrum: Spectrum, log_loading: Scalar) -> PerRow:
        """yᴴR⁻¹y for the `_rows`. It is a product, and so stays accurate for a weight of 0."""
        rows, loading = self._rows(), jnp.exp(log_loading)
        fixed, alpha = lax.stop_gradient((rows, loading))
        along = mm(fixed, spectrum.right)
        rest = abs2(fixed - mm(along, adjoint(spectrum.right))).sum(1) if spectrum.wide else 0
        if spectrum.rows is None:
            return mm(abs2(along), 1 / (spectrum.values + loading)) + rest / loading
        value = mm(abs2(along), 1 / (spectrum.values + alpha)) + rest / alpha
        return computed_as(_whitened_powers, value, (rows, spectrum, loading))

    def _log_u(self, sizes: PerRow, log_scale: Scalar) -> PerRow:
        """For d = `sizes`·e^`log_scale`. A row of zeros is given d = 1, and no u is exactly 0."""
        logs = jnp.where(sizes == 0, 0, jnp.log(jnp.where(sizes == 0, 1, sizes)) + log_scale)
        least = _least(logs)
        u = self.function(jnp.exp(jnp.clip(logs, math.log(least), -math.log(least))))
        floor = lax.stop_gradient(u.max()) * least**0.5 + least
        return jnp.log(jnp.where((u >= 0) & (u < floor), floor, u))

    def _wanted(self, forms: PerRow, log_loading: Scalar, log_odds: Scalar) -> PerRow:
        """The x that u asks for: log u(d) less the shift. In the target's units Σ is R·ρ/a."""
        unit, sizes = self.base.unit, forms / self.base.data.sensors
        log_u = self._log_u(sizes, log_loading + unit - log_sigmoid(log_odds))
        return log_u - (log_odds - log_loading - unit)

    def _excess(self, spectrum: Spectrum, forms: PerRow, *loading_and_rho: Scalar) -> Scalar:
        """The log of the sum of the leverages that u asks for over tr H, at (log a, logit ρ)."""
        shares = forms * spectrum.kept.values / spectrum.kept.count
        asked = logsumexp(self._wanted(forms, *loading_and_rho), b=shares)
        return asked - jnp.log(freedom(spectrum.values, jnp.exp(loading_and_rho[0]))[0])


def _least(like: Array) -> float:
    """A power of 4 near the precision's least number, within whose range we keep d and u."""
    return 4.0 ** (jnp.finfo(like.dtype).minexp * 4 // 9)


def _whitened_powers(args: tuple[Array, Spectrum, Scalar]) -> PerRow:
    return abs2(mm(args[0], smooth.whitener(*args[1:]))).sum(1)


def _move(x: PerRow, args: tuple[Weight, Spectrum, Scalar, Scalar]) -> PerRow:
    weight, spectrum, log_loading, log_odds = args
    forms = weight._forms(weight.base.reweighted(x, spectrum=spectrum).spectrum, log_loading)
    return weight._wanted(forms, log_loading, log_odds) - x


def _root(function: Any, start: Scalar) -> Scalar:
    low, high = jnp.minimum(start, 0) - _REACH, jnp.maximum(start, 0) + _REACH
    return find_root(function, low, high, start)
