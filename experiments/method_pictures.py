"""Draw the pictures on the manual's pages about `auto`, `manifold-cv` and `learned`.

    python experiments/method_pictures.py [--out docs] [NAME ...]

All use the paper's line of 20 sensors with nine interferers. They illustrate, and the measured
figures are in docs/results.md.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxshrink as js
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.manifold import unit_atoms
from jaxshrink.core.rows import admit
from jaxshrink.estimators.diagnosis import CORRELATION_THRESHOLD, diagnose
from jaxshrink.estimators.learned import candidates
from jaxshrink.plots.style import panels

TRIALS = 48
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#555555"
MANIFOLD_DEG = np.linspace(-90, 90, 181)


def draw(snapshots: int, **scene: Any) -> js.Trial:
    keys = jax.random.split(jax.random.key(0), TRIALS)
    return jax.vmap(lambda key: js.scenarios.ula(key, snapshots, **scene))(keys)


def decibels(values: Any) -> np.ndarray:
    return 10 * np.log10(values)


def auto() -> Figure:
    """What the two tests measure, and how correlation fools leave-one-out."""
    figure, ((tests, costs),) = panels(1, 2)
    correlated = draw(80, smoothing=11)
    for label, colour, trials in [
        ("Independent, Gaussian", BLUE, draw(80)),
        ("Correlated", ORANGE, correlated),
        ("Heavy tails", GREEN, draw(80, texture_shape=1.0)),
    ]:
        found = jax.vmap(diagnose)(trials.snapshots)
        tests.scatter(found.score, found.texture, s=9, color=colour, label=label, zorder=2)
    tests.axvline(CORRELATION_THRESHOLD["complex"] ** 0.5, color=GREY, linestyle=":")
    tests.set(xlabel="Serial correlation z", ylabel="Texture t")
    tests.legend(fontsize=8)

    rhos = jnp.logspace(-8, -1, 29)

    def powers(rho: Array, snapshots: Array, steering: Array, truth: Array) -> Array:
        weights = js.mvdr_weights(js.s2cm(snapshots, rho), steering)
        held_out = [js.cv_cost(snapshots, steering, rho, block=block) for block in (20, None)]
        return jnp.array([jnp.vdot(weights, truth @ weights).real, *held_out])

    over_trials = jax.vmap(powers, (None, 0, 0, 0))
    curves = jax.lax.map(lambda rho: over_trials(rho, *correlated[:3]).mean(0), rhos)
    lines = ("New snapshots", GREY), ("Held-out quarters", BLUE), ("Leave-one-out", ORANGE)
    for curve, (label, colour) in zip(decibels(curves).T, lines, strict=True):
        costs.semilogx(rhos, curve, color=colour, label=label)
        costs.plot(rhos[curve.argmin()], curve.min(), "o", color=colour)
    costs.set(xlabel="Shrinkage factor ρ", ylabel="Output power (dB)")
    costs.legend(fontsize=8)
    return figure


def geometry() -> Figure:
    """As the array departs from its manifold, the trust falls and plain loading takes over."""
    figure, ((losses, trusts),) = panels(1, 2)
    manifold, errors = js.steering_vector(20, MANIFOLD_DEG), [0.1, 0.3, 1, 3, 10]

    def scores(snapshots: Array, steering: Array, truth: Array, signal: Array) -> Array:
        both = js.manifold_cv(snapshots, steering, manifold), js.s2cm_cv(snapshots, steering)
        return jnp.array([*(js.sinr_loss(e.weights, truth, signal) for e in both), both[0].trust])

    run = jax.jit(jax.vmap(scores))
    for kind, style in ("gain", "-"), ("position", "--"):
        scenes = (draw(10, **{f"{kind}_error": jnp.asarray(error / 100)}) for error in errors)
        fitted, plain, trust = np.array([run(*t[:3], t.true_steering).mean(0) for t in scenes]).T
        label = f"manifold-cv, {kind} errors"
        losses.semilogx(errors, decibels(fitted), f"o{style}", color=ORANGE, label=label)
        trusts.semilogx(errors, trust, f"o{style}", color=ORANGE)
    losses.semilogx(errors, decibels(plain), "s--", color=BLUE, label="s2cm-cv")
    losses.set(ylabel="SINR loss (dB)")
    trusts.set(ylabel="Mean trust", ylim=(0, 1.05))
    for axes in (losses, trusts):
        axes.set_xticks(errors, map(str, errors))
        axes.set_xlabel("Error (% of the gain, or of a wavelength)")
    losses.legend(fontsize=7, loc=(0.02, 0.14))
    return figure


def learned() -> Figure:
    """The power that each estimate gives to the sample's eigenvectors, in one trial."""
    figure, ((axes,),) = panels()
    snapshots, steering, truth = js.scenarios.ula(jax.random.key(0), 24)[:3]
    sample = np.asarray(snapshots.T @ snapshots.conj()) / len(snapshots)
    vectors = np.linalg.eigh(sample)[1][:, ::-1]
    for label, colour, style, covariance in [
        ("Truth", GREY, "--", truth),
        ("Sample covariance", GREEN, ".-", sample),
        ("s2cm-cv", BLUE, ".-", js.s2cm_cv(snapshots, steering).covariance),
        ("learned", ORANGE, ".-", js.learned(snapshots, steering).covariance),
    ]:
        along = np.diag(vectors.conj().T @ np.asarray(covariance) @ vectors).real
        axes.plot(np.arange(1, 21), decibels(along), style, color=colour, label=label)
    axes.set(xlabel="Eigenvector of S, strongest first", ylabel="Power along it (dB)")
    axes.set_xticks([1, 5, 10, 15, 20])
    axes.legend(fontsize=8)
    return figure


def learned_manifold() -> Figure:
    """The mean share of each of the 16 candidates, with the right manifold and a wrong one."""
    figure, (both,) = panels(1, 2, sharey=True)
    model, trials = js.Model.load(manifold=True), draw(10)

    def shares(snapshots: Array, steering: Array, manifold: Array) -> Array:
        beam = Beam.of(*admit(snapshots, None, steering))
        offered, _ = candidates.propose(beam, unit_atoms(manifold))
        return jax.nn.softmax(model.apply(model.parameters, offered.inputs))

    run = jax.jit(jax.vmap(shares, (0, 0, None)))
    right = js.steering_vector(20, MANIFOLD_DEG)
    shuffled = right[:, np.random.default_rng(0).permutation(20)]
    cases, fitted = (
        {"The right manifold": right, "Sensors shuffled": shuffled},
        candidates.GEOMETRIC,
    )
    for axes, (title, manifold) in zip(both, cases.items(), strict=True):
        mean, number = np.asarray(run(*trials[:2], manifold).mean(0)), np.arange(1, len(fitted) + 1)
        axes.bar(number[fitted == 0], mean[fitted == 0], color=BLUE, label="S + αI")
        axes.bar(number[fitted == 1], mean[fitted == 1], color=ORANGE, label="S + αT, α rising")
        axes.set(xlabel="Candidate", xticks=[1, 6, 11, 16])
        axes.set_title(title, fontsize=10)
        axes.set_axisbelow(True)
    both[0].set_ylabel("Mean share of the weights")
    both[0].legend(fontsize=8)
    return figure


def main() -> None:
    pictures = {
        picture.__name__: picture for picture in (auto, geometry, learned, learned_manifold)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(pictures)}")
    parser.add_argument("--out", type=Path, default=Path("out/pictures"), metavar="DIR")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(pictures):
        parser.error(f"there is no picture {min(unknown)!r}")
    jax.config.update("jax_enable_x64", True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or pictures:
        pictures[name]().savefig(arguments.out / f"{name}.png", dpi=120)


if __name__ == "__main__":
    main()
