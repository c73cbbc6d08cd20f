"""A `Cost` of a researcher's own, added as the architecture describes."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.rows import admit, in_fold
from jaxshrink.core.spectrum import held_out_power
from jaxshrink.estimators.s2cm import tuned
from jaxshrink.tuning.costs import Cost


def test_a_smooth_cost_that_is_not_rational_has_the_right_derivative_by_default():
    """The quick search's one polynomial would leave this derivative a fifth off."""

    def lenient(beam, loading):
        forms = beam.forms(in_fold(loading, 1, beam.data.length))
        return (held_out_power(forms.outputs, forms.gain, forms.slack) ** 0.75).sum() ** (4 / 3)

    trial = js.scenarios.ula(jax.random.key(1), 30)
    change = jax.random.normal(jax.random.key(2), trial.snapshots.shape, complex)

    def loss(step):
        data, look = admit(trial.snapshots + step * change, None, trial.steering)
        return js.sinr_loss(tuned(Cost(lenient), Beam.of(data, look)).weights, trial)

    run = jax.jit(jax.value_and_grad(loss))
    below, above = (run(step)[0] for step in np.array([-1e-5, 1e-5]))
    assert_allclose(run(np.float64(0))[1], (above - below) / 2e-5, 1e-4)
