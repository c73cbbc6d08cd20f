"""The shipped model against S²CM-CV and Gull-MacKay, on scenes that it was not trained on.

python experiments/learned_study.py [--trials 2000] [--model FILE]
"""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxshrink as js

_SUMMARIES: list[Callable] = [np.min, np.mean, np.max]
Scene = tuple[Array, Array]  # The covariance and the steering vector.


def _waves(sensors: int, angles: Array) -> Array:
    return js.steering_vector(sensors, angles).T


def _uniform(key: Array, count: int, low: float, high: float) -> Array:
    return jax.random.uniform(key, (count,), minval=low, maxval=high)


def diffuse(key: Array, sensors: int) -> Scene:
    """Spherically isotropic noise on a dense microphone line, and one talker."""
    x = 0.2 * jnp.arange(sensors)
    talker = js.steering_vector(x, _uniform(key, 1, 20, 70))
    field = jnp.sinc(2 * (x[:, None] - x[None, :])) + 3 * talker.T @ talker.conj()
    return field + 1e-3 * jnp.eye(sensors), js.steering_vector(x, -10.0)


def multipath(key: Array, sensors: int) -> Scene:
    """Eight arrivals whose waveforms are 95% correlated."""
    paths = _waves(sensors, _uniform(key, 8, 10, 80))
    sources = 100 * (0.95 + 0.05 * jnp.eye(8))
    return paths @ sources @ paths.conj().T + jnp.eye(sensors), js.steering_vector(sensors, -5.0)


def scattered(key: Array, sensors: int) -> Scene:
    """Three sources, each spread over a few degrees."""
    paths, lag = _waves(sensors, _uniform(key, 3, 15, 60)), jnp.arange(sensors)
    taper = jnp.exp(-0.5 * (0.08 * (lag[:, None] - lag[None, :])) ** 2)
    return 300 * paths @ paths.conj().T * taper + jnp.eye(sensors), js.steering_vector(sensors, 0.0)


def near_field(key: Array, sensors: int) -> Scene:
    """Point sources close to the array, whose power falls with distance as a dipole's does."""
    places = jax.random.uniform(key, (sensors // 2 + 1, 2)) * jnp.array([1, 0.3]) + 0.05
    distance = jnp.hypot(jnp.linspace(0, 1, sensors)[:, None] - places[:, 0], places[:, 1])
    fields = jnp.exp(20j * distance) / distance**2
    return fields[:, 1:] @ fields[:, 1:].conj().T + jnp.eye(sensors), fields[:, 0]


def factors(key: Array, sensors: int) -> Scene:
    """A common factor and four groups, as in asset returns."""
    group, level = jnp.arange(sensors) % 4, jnp.exp(_uniform(key, sensors, -0.5, 0.5))
    correlation = 0.3 + 0.3 * (group[:, None] == group[None, :]) + 0.4 * jnp.eye(sensors)
    return correlation * jnp.outer(level, level) + 0j, jnp.ones(sensors, complex)


def matern(key: Array, sensors: int) -> Scene:
    """A Matérn-3/2 field at random points of a square, steered at a gradient."""
    points = jax.random.uniform(key, (sensors, 2))
    reach = jnp.linalg.norm(points[:, None] - points[None, :], axis=-1) / 0.2
    return (1 + reach) * jnp.exp(-reach) + 1e-4 * jnp.eye(sensors) + 0j, points[:, 0] - 0.5 + 0j


def wishart(key: Array, sensors: int) -> Scene:
    """A random covariance with few spare degrees of freedom."""
    root = jax.random.normal(key, (sensors, sensors + 4), complex)
    return root @ root.conj().T, jnp.ones(sensors, complex)


def coupled(key: Array, sensors: int) -> Scene:
    """Four jammers and the sky's noise, through mutual coupling between neighbours."""
    paths = _waves(sensors, _uniform(key, 4, -70, -15))
    coupling = jnp.eye(sensors) + (0.3 + 0.2j) * (jnp.eye(sensors, k=1) + jnp.eye(sensors, k=-1))
    field = 1000 * paths @ paths.conj().T + jnp.eye(sensors)
    return coupling @ field @ coupling.conj().T, coupling @ js.steering_vector(sensors, 20.0)


def wideband(key: Array, sensors: int) -> Scene:
    """Two jammers of 20% bandwidth, which decorrelate along the array."""
    sines, lag = _uniform(key, 2, 0.3, 0.9), jnp.arange(sensors)
    delay = (lag[:, None, None] - lag[None, :, None]) * sines
    field = (jnp.exp(1j * jnp.pi * delay) * jnp.sinc(0.1 * delay)).sum(-1)
    return 1e4 * field + jnp.eye(sensors), js.steering_vector(sensors, -20.0)


FAMILIES: list[Callable[[Array, int], Scene]] = [
    diffuse,
    multipath,
    scattered,
    near_field,
    factors,
    matern,
    wishart,
    coupled,
    wideband,
]


def unseen(key: Array, snapshots: int, sensors: int, family: float) -> js.Trial:
    """Gaussian snapshots from one of `FAMILIES`. As a float, the choice needs no recompilation."""
    scene, noise = jax.random.split(key)
    branches = [lambda k, draw=draw: draw(k, sensors) for draw in FAMILIES]
    covariance, steering = jax.lax.switch(jnp.asarray(family, int), branches, scene)
    white = jax.random.normal(noise, (snapshots, sensors), complex)
    return js.Trial(white @ jnp.linalg.cholesky(covariance).T, steering, covariance)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--model", help="default: the shipped one")
    args = parser.parse_args()
    js.configure()
    methods: list = [{"name": "learned", "model": js.Model.load(args.model)}, "s2cm-cv"]
    methods.append("gull-mackay")

    print("The paper's first figure: gain over S²CM-CV, and the share of its gap to the oracle")
    settings = {"trials": args.trials, "parameters": {"sensors": [20, 40]}}
    paper = js.sweep("ula", [10, 20, 40, 100], [*methods, "s2cm-oracle"], **settings)
    table = paper.paired("learned", "s2cm-cv")
    table["gap_db"] = paper.paired("s2cm-oracle", "s2cm-cv").difference_db
    table["closed"] = table.difference_db / table.gap_db
    table["over_gull_mackay"] = paper.paired("learned", "gull-mackay").difference_db
    print(table.to_dataframe().round(3))
    pooled = table.difference_db.sum() / table.gap_db.sum()
    print(f"mean share closed {table.closed.mean():.0%}; share of the summed gaps {pooled:.0%}\n")

    print("Unseen families: gain over S²CM-CV in dB ± its standard error")
    print(f"{'N, L':>9}", *(f"{family.__name__:>12}" for family in FAMILIES))
    worst, ahead = np.inf, []
    for sensors, counts in {16: [8, 16, 48], 64: [16, 64, 192], 128: [32, 128, 256]}.items():
        parameters = {"sensors": sensors, "family": np.arange(len(FAMILIES), dtype=float)}
        trials = args.trials * 16 // sensors
        results = js.sweep(
            unseen, counts, methods, trials=trials, parameters=parameters, progress=False
        )
        gains = results.paired("learned", "s2cm-cv")
        worst = min(worst, float(gains.difference_db.min()))
        ahead.append(results.paired("learned", "gull-mackay").difference_db.values)
        for count in counts:
            row = gains.sel(snapshots=count)
            cells = zip(row.difference_db.values, row.stderr_db.values, strict=True)
            print(
                f"{sensors:>4},{count:>4}", *(f"{gain:+7.2f}±{error:.2f}" for gain, error in cells)
            )
    print("over gull-mackay, least, mean and most:", *(f(ahead).round(2) for f in _SUMMARIES))
    gains = js.sweep("stap", [16, 32, 64], methods, trials=args.trials, progress=False).paired(
        "learned", "s2cm-cv"
    )
    print("\nThe paper's STAP scene", gains.to_dataframe().round(3), sep="\n")
    print(f"worst gain {min(worst, float(gains.difference_db.min())):+.2f} dB")


if __name__ == "__main__":
    main()
