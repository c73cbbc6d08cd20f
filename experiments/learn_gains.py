"""Learn an array's unknown gains by gradient descent through `manifold_cv`, from past dwells alone.

    python experiments/learn_gains.py [--out out/learn_gains.png]

A line of 16 sensors has fixed errors of 10% and 10°. Each dwell has six interferers at new, unknown
angles. The estimator gets a manifold with trial gains and 10 snapshots, and is scored by its output
power on the dwell's other snapshots. While the gains are far off it ignores the manifold, and that
power is flat. So the score also rewards the log of its trust, which still has a slope there.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import jaxshrink as js

SENSORS, INTERFERERS, TRAINING, HELD_OUT = 16, 6, 10, 20
DWELLS, BATCH, STEPS = 200, 6, 300
_ERRORS = np.random.default_rng(0).standard_normal((2, SENSORS))
GAINS = (1 + 0.1 * _ERRORS[0]) * np.exp(1j * np.radians(10) * _ERRORS[1])


def nominal() -> Array:
    return js.steering_vector(SENSORS, jnp.degrees(jnp.arcsin(jnp.linspace(-0.99, 0.99, 100))))


def dwell(key: Array, snapshots: int) -> js.Trial:
    where, side, data = jax.random.split(key, 3)
    angles = jax.random.uniform(where, (INTERFERERS,), minval=15, maxval=75)
    angles *= jax.random.rademacher(side, (INTERFERERS,))
    paths = 1000**0.5 * js.steering_vector(SENSORS, angles) * GAINS[None, :]
    factor, look = (
        jnp.concatenate([paths.conj(), jnp.eye(SENSORS)]),
        js.steering_vector(SENSORS, 0.0),
    )
    rows = jax.random.normal(data, (snapshots, len(factor)), complex) @ factor.conj()
    return js.Trial(rows, look, factor.conj().T @ factor, true_steering=look * GAINS)


def gains_of(parameters: Array) -> Array:
    return jnp.exp(parameters[0] + 1j * parameters[1])


def score(parameters: Array, snapshots: Array, steering: Array) -> tuple[Array, Array]:
    estimate = js.manifold_cv(snapshots[:TRAINING], steering, nominal() * gains_of(parameters))
    assert estimate.trust is not None
    power = jnp.mean(abs(snapshots[TRAINING:] @ estimate.weights.conj()) ** 2)
    return jnp.log(power) - 0.2 * jnp.log(estimate.trust + 1e-30), estimate.trust


def learn(past: Array, steering: Array) -> tuple[Array, Array]:
    """The learned gains, and the mean trust at each step."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.015, STEPS), b2=0.9)

    def step(state: tuple, key: Array) -> tuple[tuple, Array]:
        parameters, moments = state
        batch = jax.random.choice(key, past, (BATCH,))
        slope = jax.grad(score, has_aux=True)
        slopes, trusts = jax.lax.map(lambda one: slope(parameters, one, steering), batch)
        updates, moments = optimiser.update(slopes.mean(0), moments)
        return (optax.apply_updates(parameters, updates), moments), trusts.mean()

    start, keys = jnp.zeros((2, SENSORS)), jax.random.split(jax.random.key(1), STEPS)
    (parameters, _), trusts = jax.lax.scan(step, (start, optimiser.init(start)), keys)
    return gains_of(parameters), trusts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/learn_gains.png"))
    args = parser.parse_args()
    js.configure()
    if jax.default_backend() == "tpu":
        print("a TPU has no complex128, so this runs on the host's CPU")
        jax.config.update("jax_default_device", "cpu")
    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(0), DWELLS)
    past = jax.lax.map(lambda key: dwell(key, TRAINING + HELD_OUT), keys)
    learned, trusts = learn(past.snapshots, past.steering[0])

    def with_gains(label: str, gains: Any) -> dict[str, Any]:
        def method(snapshots: Array, steering: Array, mask: Array) -> js.Estimate:
            return js.manifold_cv(snapshots, steering, nominal() * gains, mask=mask)

        return {"name": method, "label": label}

    given = {"Nominal gains": 1.0, "Learned gains": learned, "True gains": GAINS}
    methods = [with_gains(*pair) for pair in given.items()]
    summary = js.sweep(dwell, [6, 10, 16, 32], methods, trials=200, seed=2).summary()
    print(
        summary.loss_db.to_series().unstack().round(2), f"± {summary.stderr_db.max():.2f} or less"
    )

    figure = Figure(figsize=(7.4, 2.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(np.arange(STEPS), trusts, linewidth=0.8)
    left.set(xlabel="Gradient step", ylabel="Trust in the geometry", ylim=(0, 1))
    for label, style in zip(given, ("o-", "s-", "k:"), strict=True):
        right.plot(summary.snapshots, summary.loss_db.sel(estimator=label), style, label=label)
    right.set(xlabel="Snapshots L", ylabel="SINR loss on new dwells (dB)")
    right.legend()
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out, dpi=110)
    print(f"wrote {args.out}")


if __name__ == "__main__":
    main()
