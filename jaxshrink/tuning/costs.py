"""The second of the core's three parts: a cost of the loading. The paper's estimate output power.

A cost is a function of a `Beam` and the loading a, which is ρ/(1 − ρ) in the inside's units. It
reads `beam.forms(α)`. Numbers in brackets are the paper's equations.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import abs2, mm, scaled
from jaxshrink.core.rows import Kept, Runs, in_fold
from jaxshrink.core.shapes import Scalar, Vector
from jaxshrink.core.spectrum import combined, held_out_power
from jaxshrink.tuning import held_out


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cost:
    """`function(beam, loading, *given)`, a real number.

    Attributes:
        given: all the arrays that it reads beside the beam, so that they have derivatives.
        rough: whether it may be any function of the loading. False promises a rational one with no
            pole near the positive axis, as the paper's are, and makes the search quicker.
        own: whether it reads the snapshots and ρ in the caller's units, as a user's cost does, in
            place of the forms. Otherwise it is an output power of the inside.
    """

    function: Any = field(metadata={"static": True})
    given: Any = ()
    rough: bool = field(default=True, metadata={"static": True})
    own: bool = field(default=False, metadata={"static": True})

    def __call__(self, beam: Beam, loading: Scalar) -> Scalar:
        return self.function(beam, loading, *self.given)


def leave_one_out(beam: Beam, loading: Scalar) -> Scalar:
    """J_CV of (20), the mean of |wₗᴴxₗ|², in the form (30) that needs no inverse for each l."""
    forms = beam.forms(in_fold(loading, 1, beam.data.length))
    return held_out_power(forms.outputs, forms.gain, forms.slack).sum()


def cross_validation(cuts: tuple[Runs, ...]) -> Cost:
    """J_CV. The paper's is `leave_one_out`. Several `cuts` give the geometric mean of theirs."""
    return Cost(partial(_cross_validation, cuts), rough=False)


def _cross_validation(cuts: tuple[Runs, ...], beam: Beam, loading: Scalar) -> Scalar:
    def of(runs: Runs) -> Callable[[Beam, Scalar], Scalar]:
        if beam.data.kept.soft:
            return partial(held_out.leave_soft_runs_out, runs)
        return leave_one_out if runs.length == 1 else partial(held_out.leave_runs_out, runs)

    costs = [of(runs)(beam, loading) for runs in cuts]
    return costs[0] if len(costs) == 1 else jnp.exp(jnp.log(jnp.stack(costs)).mean())


def asymptotic(kept: Kept) -> Cost:
    """J_AE. The effective count of soft weights can be below tr H, and then it has a pole."""
    return Cost(_asymptotic, rough=kept.soft)


def _asymptotic(beam: Beam, loading: Scalar) -> Scalar:
    """J_AE of (31) and (33): wᴴSw/(1 − tr H/L)², where tr H is the paper's Nφ(α).

    Here w = R⁻¹s/`gain`, and L − tr H is `spare`.
    """
    count = beam.data.length
    forms = beam.forms(in_fold(loading, 1, count))
    cost = forms.power / (forms.gain * forms.spare / count) ** 2
    return jnp.where(forms.spare <= 0, jnp.inf, cost)


def true_loss(factor: Array, signal: Vector) -> Cost:
    """The oracle's cost (6), as `inverse_sinr`."""
    return Cost(_true_loss, (jnp.concatenate([signal.conj()[None], factor]),), rough=False)


def inverse_sinr(factor: Array, signal: Vector, weights: Vector) -> Scalar:
    """wᴴRw / |wᴴs|², for R = FᴴF."""
    return abs2(mm(factor, weights)).sum() / abs2(mm(weights.conj(), signal))


def _true_loss(beam: Beam, loading: Scalar, signal_and_factor: Array) -> Scalar:
    """Each is multiplied by αR⁻¹s, where the loading keeps it in single precision's range."""
    if (spectrum := beam.spectrum).rows is None:  # For a grid, it is quicker to multiply V first.
        (along, rest), modes = spectrum.split(beam.look), mm(spectrum.right.T, signal_and_factor.T)
        image = combined(modes, along, loading / (spectrum.values + loading))
        image += mm(signal_and_factor, rest)
    else:
        image = mm(signal_and_factor, scaled(beam.forms(loading).direction, loading))
    return abs2(image[1:]).sum() / abs2(image[0])
