"""Learn the shrinkage target by gradient descent through the STE, with no true covariance.

    python experiments/learn_target.py [--out out/learn_target.png]

A radar has past dwells on terrain of one kind, each with its own clutter slope and power. From each
it trains the STE on a few snapshots, and scores the weights by their output power on the dwell's
other snapshots. That score's gradient shapes one target for all dwells. The true covariances serve
only to judge the result, on new dwells, with ρ tuned afresh by STE-CV-II.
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

SENSORS, TRAINING, HELD_OUT = 16, 12, 24
DWELLS, BATCH, STEPS = 400, 16, 400


def dwell(key: Array, snapshots: int) -> js.Trial:
    scene, data = jax.random.split(key)
    slope, power = jax.random.normal(scene, (2,))
    varied: dict[str, Any] = {"clutter_slope": 1 + 0.02 * slope, "cnr_db": 30 + 3 * power}
    return js.scenarios.stap(data, snapshots, pulses=4, patches=61, texture_shape=1.0, **varied)


def target_of(parameters: dict[str, Array]) -> Array:
    root = jax.lax.complex(parameters["real"], parameters["imag"])
    return root @ root.conj().T + 1e-5 * jnp.eye(SENSORS)


def held_out_power_db(parameters: dict[str, Array], snapshots: Array, steering: Array) -> Array:
    bound = 1 - TRAINING / SENSORS
    rho = bound + (1 - bound) * jax.nn.sigmoid(parameters["rho"])
    covariance = js.ste(snapshots[:TRAINING], rho, target_of(parameters), tol=1e-7).covariance
    outputs = snapshots[TRAINING:] @ js.mvdr_weights(covariance, steering).conj()
    return 10 * jnp.log10(jnp.mean(abs(outputs) ** 2))


def learn(snapshots: Array, steering: Array) -> tuple[Array, Array]:
    """The learned target, and the held-out power at each step."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))
    start = {"real": jnp.eye(SENSORS), "imag": jnp.zeros((SENSORS, SENSORS)), "rho": jnp.zeros(())}

    def step(state: tuple, key: Array) -> tuple[tuple, Array]:
        parameters, moments = state
        pick, order = jax.random.split(key)
        batch = jax.random.permutation(order, jax.random.choice(pick, snapshots, (BATCH,)), axis=1)
        powers = jax.vmap(held_out_power_db, (None, 0, None))
        power, gradient = jax.value_and_grad(lambda p: powers(p, batch, steering).mean())(
            parameters
        )
        updates, moments = optimiser.update(gradient, moments)
        return (optax.apply_updates(parameters, updates), moments), power

    keys = jax.random.split(jax.random.key(1), STEPS)
    (parameters, _), powers = jax.lax.scan(step, (start, optimiser.init(start)), keys)
    return target_of(parameters), powers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/learn_target.png"))
    args = parser.parse_args()
    if jax.default_backend() == "tpu":
        print("a TPU has no complex128, so this runs on the host's CPU")
        jax.config.update("jax_default_device", "cpu")
    jax.config.update("jax_enable_x64", True)
    past = jax.lax.map(
        lambda key: dwell(key, TRAINING + HELD_OUT), jax.random.split(jax.random.key(0), DWELLS)
    )
    target, powers = learn(past.snapshots, past.steering[0])

    def learned_target(snapshots: Array, steering: Array) -> js.Estimate:
        return js.ste_cv2(snapshots, steering, target)

    results = js.sweep(dwell, [8, 12, 16, 24, 48], [learned_target, "ste-cv2"], trials=1000, seed=2)
    gain = results.paired("learned_target", "ste-cv2")
    print(gain.to_dataframe().round(3))

    figure = Figure(figsize=(7.4, 2.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(np.arange(STEPS), powers, linewidth=0.8)
    left.set(xlabel="Gradient step", ylabel="Held-out output power (dB)")
    right.errorbar(gain.snapshots, gain.difference_db, 2 * gain.stderr_db, marker="o", capsize=3)
    right.set(xlabel="Snapshots L", ylabel="SCNR gain over T = I (dB)", ylim=(0, None))
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out, dpi=150)
    print(f"wrote {args.out}")


if __name__ == "__main__":
    main()
