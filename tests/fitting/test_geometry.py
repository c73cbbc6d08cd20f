"""`fit`, the command line and sweeps with a manifold."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.cli.main import main
from jaxshrink.fitting.directions.manifolds import DirectionGrid

N, ANGLES = 8, np.arange(-179.0, 180, 2)  # The whole circle, so that the line's back is in it too.
MANIFOLD = np.exp(1j * np.pi * np.outer(np.sin(np.radians(ANGLES)), np.arange(N)))
LOOK, SECTOR = np.ones(N) + 0j, abs(ANGLES) < 6


def scene(count, snr_db, interferers=(0.53, -0.71)):
    """By default the three sources are evenly spaced in sin θ, which is hard for the gains."""
    paths = np.exp(1j * np.pi * np.outer([0.04, *interferers], np.arange(N)))
    sources = np.vstack([paths * 10 ** (np.array([[snr_db], [30], [30]]) / 20), np.eye(N)])
    y = ref.normal(np.random.default_rng(0), (count, len(sources))) @ sources / 2**0.5
    return y, sources[1:].T @ sources[1:].conj(), paths[0]


def test_auto_takes_the_manifold_and_says_how_far_it_trusts_it():
    y, truth, _ = scene(8, -np.inf)
    result = js.fit(y, LOOK, manifold=[MANIFOLD, MANIFOLD[:, [3, 0, 6, 1, 7, 4, 2, 5]]])
    assert result.method.tolist() == ["learned"] * 2 and result.steering is None
    assert result.trust[0] > 0.5 and result.trust[1] < 0.18
    assert f"it trusts the geometry {result.trust[0]:.0%}" in result.reason[0]
    assert ref.loss(result.weights[0], truth, LOOK) > 0.8


def test_a_sector_survives_a_lines_back_a_dead_channel_mixed_units_and_a_null():
    y, truth, signal = scene(30, 20)
    with pytest.warns(UserWarning, match="give a manifold and a sector"):
        assert ref.loss(js.fit(y, LOOK, "s2cm-cv").weights, truth, signal) < 0.01
    result = js.fit(y, LOOK, manifold=MANIFOLD, sector=SECTOR)
    assert ref.loss(result.weights, truth, signal) > 0.85
    assert ref.gap(result.steering, signal * np.exp(-0.14j * np.pi)) < 0.03

    y, truth, signal = scene(30, 20, (0.43, -0.8))
    units, live, null = np.repeat([1, 1e6], 4), np.arange(N) != 2, MANIFOLD[120]
    geometry = {"manifold": MANIFOLD * units, "sector": SECTOR, "constraints": null * units}
    with pytest.warns(UserWarning, match="dead channel 2"):
        result = js.fit(y * units * live, LOOK * units, **geometry)
    weights = result.weights * units
    assert weights[2] == 0 and abs(np.vdot(weights, null)) < 1e-12
    assert_allclose(np.vdot(result.weights, result.steering), 1)
    assert_allclose(abs(np.vdot(weights, signal)), 1, 0.03)
    assert ref.loss(weights, truth, signal) > 0.5


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"method": "manifold-cv"}, "needs the array's manifold"),
        ({"sector": SECTOR}, "give the manifold too"),
        ({"manifold": MANIFOLD.T}, "looks transposed"),
        ({"manifold": MANIFOLD * np.nan}, "manifold holds"),
        ({"manifold": MANIFOLD, "sector": SECTOR & False}, "marks no row"),
        ({"manifold": MANIFOLD, "method": "s2cm-cv"}, "takes no manifold; these do: gu-leshem"),
        ({"manifold": MANIFOLD, "sector": SECTOR, "method": "learned"}, "takes no sector"),
        ({"manifold": MANIFOLD, "block": 2}, "manifold-cv takes no block"),
        (
            {"manifold": MANIFOLD, "sector": SECTOR, "constraints": MANIFOLD[0], "response": 1},
            "nulls",
        ),
        ({"method": "robust-capon", "uncertainty": 1}, "between 0 and 1"),
    ],
)
def test_refusals(given, words):
    with pytest.raises(ValueError, match=words):
        js.fit(scene(8, 0)[0], LOOK, **given)


@pytest.mark.parametrize("spread", [(3, 0, 0), (2, 2, 0), (2, 0, 2), (1, 1, 1)], ids=str)
def test_a_built_manifold_has_a_row_near_every_direction_that_it_promises(spread):
    rng = np.random.default_rng(0)
    places = rng.random((N, 3)) * spread
    azimuths, elevations = (
        rng.uniform(-180, 180, 50),
        rng.uniform(-90, 90, 50) * (spread != (2, 2, 0)),
    )
    looks, directions = (
        np.asarray(js.steering_vector(places, azimuths, elevations)),
        DirectionGrid.around(places),
    )
    likeness = abs(looks @ directions.manifold.conj().T) / N
    assert likeness.max(1).min() > 0.95
    sectors = directions.sector(looks, 10.0)
    assert sectors[range(50), likeness.argmax(1)].all()

    # A sector has the share of the rows that ±10° has of the circle, the sphere or a line's sines.
    width, rows = np.radians(10), len(directions.towards)
    if spread == (3, 0, 0):
        angles = np.arcsin(directions.towards[likeness.argmax(1), 0])
        low, high = (np.clip(angles + side, -np.pi / 2, np.pi / 2) for side in (-width, width))
        assert_allclose(sectors.mean(1), (np.sin(high) - np.sin(low)) / 2, atol=1 / rows)
    else:
        share = width / np.pi if spread == (2, 2, 0) else (1 - np.cos(width)) / 2
        assert_allclose(sectors.mean(), share, atol=1 / rows)


def test_the_command_line_builds_the_manifold_and_the_sector(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    y, truth, signal = scene(30, 20)
    np.save("y.npy", y)
    np.save("x.npy", np.arange(N) * 0.06)
    command = "fit y.npy --angle 0 --positions x.npy --wavelength 0.12 --out w.npz --manifold"
    assert main(f"{command} --sector 6".split()) == 0
    assert "it trusts the geometry" in capsys.readouterr().out
    saved = np.load("w.npz")
    assert ref.loss(saved["weights"], truth, signal) > 0.85 and saved["trust"] > 0.5
    assert_allclose(np.vdot(saved["weights"], saved["refined_steering"]), 1)
    for flags, words in (("--sector -1", "half-width"), ("y.npy --sector 5", "no file")):
        assert main(f"{command} {flags} --force".split()) == 1
        assert words in capsys.readouterr().err


def test_a_sweep_gives_the_geometry_to_those_who_require_it_or_ask():
    def own(key, snapshots):
        trial = js.Trial(jax.random.normal(key, (snapshots, 2)), np.ones(2), np.eye(2))
        return trial._replace(manifold=np.array([[1.0, 1], [1, 0]]), sector=np.array([False, True]))

    def needs(snapshots, steering, manifold, sector=None):
        return sector @ manifold

    def may(snapshots, steering, manifold=None):
        return steering if manifold is None else manifold[1]

    methods = [needs, may, {"name": may, "manifold": True}]
    losses = js.sweep(own, 3, methods, trials=2, progress=False).data.loss
    assert_allclose(losses[0, :, 0], [0.5, 1, 0.5])
    with pytest.raises(ValueError, match="the scenario gives none"):
        js.sweep(lambda key, n: js.Trial(*own(key, n)[:3]), 3, ["manifold-cv"], trials=2)
    with pytest.raises(ValueError, match="runs manifold-cv, which takes no block"):
        js.sweep("ula", 9, [{"name": "auto", "manifold": True, "block": 2}], trials=2)
