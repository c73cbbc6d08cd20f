"""The scenarios' errors and geometry, and the trial that carries them."""

import copy

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import jaxshrink as js

ONE = {"sensors": 8, "interferers_deg": (40.0,), "look_deg": 20.0}


def test_a_trial_is_a_tuple_of_all_its_fields():
    trial = js.Trial(*np.ones((3, 2)), manifold=np.eye(2), sector=np.array([True, False]))
    assert len(trial) == len(trial._fields) == 14
    for same in (js.Trial(*trial), jax.jit(lambda x: x)(trial), copy.deepcopy(trial)):
        assert_array_equal(same.manifold, np.eye(2))
        assert same.sector.tolist() == [True, False]
    batch = ref.draws(js.scenarios.ula, 3, 5, **ONE)  # The line's manifold is not copied for each.
    assert len(jax.tree.leaves(batch)) == 5 and js.Trial(*batch).manifold.shape == (128, 8)
    axes = js.Trial(0, 0, None, None, None, None)
    assert jax.vmap(lambda one: one.snapshots @ one.manifold.T, (axes,))(batch).shape == (5, 3, 128)


def test_errors_have_the_size_that_they_are_given():
    def departures(**errors):
        trials = ref.draws(js.scenarios.ula, 2, 2000, **ONE, **errors)
        paths = trials.factor[:, 0].conj() / 1000**0.5
        return trials.true_steering / trials.steering, paths / np.asarray(
            js.steering_vector(8, 40.0)
        )

    signal, interferer = departures(gain_error=0.1, phase_error_deg=5.0)
    assert_allclose(signal, interferer, 1e-5)  # The draws are single precision.
    assert_allclose([abs(signal).std(), np.angle(signal, deg=True).std()], [0.1, 5], 0.03)

    signal, interferer = np.angle(departures(position_error=0.02)) / (2 * np.pi)
    assert_allclose(signal / np.sin(np.radians(20)), interferer / np.sin(np.radians(40)), 1e-5)
    assert_allclose(signal.std() / np.sin(np.radians(20)), 0.02, 0.03)

    moved = departures(pointing_spread_deg=4.0, angle_error_deg=2.0)
    for ratio, centre, reach in zip(moved, (20, 40), (4, 2), strict=True):
        sines = np.angle(ratio[:, 1]) / np.pi + np.sin(np.radians(centre))
        offsets = np.degrees(np.arcsin(sines)) - centre
        assert abs(offsets).max() <= reach and abs(offsets.std() * 3**0.5 / reach - 1) < 0.04


@pytest.mark.parametrize("name", ["ring", "stap"])
def test_the_snapshots_have_the_covariance_that_the_trial_states(name):
    errors = {"gain_error": 0.2, "phase_error_deg": 20.0, "position_error": 0.05}
    errors |= (
        {"snr_db": 25.0, "scattering_deg": 9.0} if name == "ring" else {"pulses": 3, "patches": 21}
    )
    trial = jax.tree.map(
        lambda x: x[0], ref.draws(getattr(js.scenarios, name), 20_000, 1, **errors)
    )
    total = trial.covariance
    if name == "ring":
        assert_allclose(np.linspace(-180, 178, 180)[trial.sector], [-4, -2, 0, 2, 4])
        total = total + 10**2.5 * np.outer(trial.true_steering, trial.true_steering.conj())
    assert ref.gap(trial.snapshots.T @ trial.snapshots.conj() / 20_000, total) < 0.03
    assert abs(trial.manifold @ trial.steering.conj()).max() > 0.95 * len(total)
    assert ref.gap(trial.true_steering, trial.steering) > 0.1
