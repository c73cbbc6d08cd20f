"""The training loop: stages of fresh examples, each ending in a validation and a checkpoint."""

import csv
import io
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from tqdm import tqdm

from jaxshrink import storage
from jaxshrink.core.trial import Trial
from jaxshrink.estimators.learned.model import (
    Model,
    check_fits,
    fill_leaves,
    named_leaves,
    untrained,
)
from jaxshrink.locking import sole_writer
from jaxshrink.training.choices import Choices, array_family, choices_from
from jaxshrink.training.examples import Examples, Source, broad_family, from_scenario

_STEPS = {False: 30_000, True: 2_400}  # Of the shipped models, without and with a manifold.
_STAGE = 200  # Steps between checkpoints.
_VALIDATION_BATCHES = 50
_CAUTION = 0.5
_CHECKPOINT, _VERSION = "checkpoint.npz", 1

Batch = Examples | Choices


class Training(NamedTuple):
    """The trained `model`, and its validation curve.

    Attributes:
        model: for `js.learned`.
        steps: (K,) the steps taken at each validation, from 0.
        validation_db: (K,) the mean SINR loss in dB on held-out draws from the training scenes.
    """

    model: Model
    steps: np.ndarray
    validation_db: np.ndarray


def train(
    scenario: Callable[[Array, int], Trial] | None = None,
    snapshots: Sequence[int] | None = None,
    *,
    model: Model | None = None,
    manifold: bool = False,
    steps: int | None = None,
    learning_rate: float = 2e-3,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Training:
    """Train a model for `js.learned` on the SINR loss. The defaults give the shipped one.

    Args:
        scenario: a function `(key, snapshots) -> Trial` with snapshots (L, N). The default is a
            broad random family of scenes and sizes.
        snapshots: the values of L at which to draw `scenario`.
        model: the model to start from. The default is a new network; `js.Model.load()` fine-tunes
            the shipped one.
        manifold: train the model that takes a manifold, which the scenario must then supply.
        steps: optimiser steps. The default is 30,000, or 2,400 with a manifold.
        learning_rate: the peak of Adam's cosine schedule.
        seed: decides the initial weights and every draw.
        out: a folder for `checkpoint.npz`, `validation.csv` and at last `model.npz`. The same call
            resumes from it, and a folder that holds anything else is refused.
        progress: show a progress bar.

    Returns:
        A `Training`.

    >>> load = js.Model(jnp.zeros(()), lambda x, m: jnp.log(m.values + m.loading * jnp.exp(x)))
    >>> js.train(js.scenarios.ula, [10], model=load, steps=20, progress=False).steps.tolist()
    [0, 20]
    """
    if (scenario is None) != (not snapshots):
        raise ValueError("give a scenario together with the list of snapshots to draw it at")
    steps = _STEPS[bool(manifold)] if steps is None else steps
    if steps < 1 or not 0 < learning_rate < np.inf or not 0 <= seed < 2**32:
        raise ValueError("steps and learning_rate must be positive, and seed in [0, 2**32)")
    source: Source = array_family if manifold else broad_family
    if scenario is not None:
        source = (choices_from if manifold else from_scenario)(scenario, snapshots or ())
    model = untrained(jax.random.key(seed), manifold) if model is None else model
    check_fits(model, manifold)
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), model)
    schedule = optax.warmup_cosine_decay_schedule(0, learning_rate, steps // 50, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))
    run_stage = jax.jit(partial(_run_stage, optimiser))

    def draw(stage: int) -> list[Batch]:
        count = _VALIDATION_BATCHES if stage < 0 else min(steps, _STAGE)
        return source(np.random.default_rng([seed, stage + 1]), count)

    folder = None if out is None else Path(out)
    if folder is not None and (found := storage.contents(folder)) and _CHECKPOINT not in found:
        raise ValueError(f"{folder} holds other files, such as {found[0]}; choose another folder")
    with nullcontext() if folder is None else sole_writer(folder):
        validation = draw(-1)
        state, curve = (model, optimiser.init(model)), [(0, float(_score(model, validation)))]
        if not np.isfinite(curve[0][1]):
            raise ValueError("the first loss is not finite: check the scenario and the model")
        # The first score stands for the scenario and the initial model, which have no name.
        run = {"steps": steps, "learning_rate": learning_rate, "seed": seed}
        if folder is not None and (folder / _CHECKPOINT).exists():
            state, curve = _resume(folder / _CHECKPOINT, run, state, curve[0][1])
        stages = range(len(curve) - 1, -(-steps // _STAGE))
        bar = tqdm(total=steps, initial=curve[-1][0], unit="step", disable=not progress)
        with bar, ThreadPoolExecutor(1) as drawer:  # NumPy draws ahead while JAX trains.
            ahead = drawer.submit(draw, stages.start) if stages else None
            for stage in stages:
                assert ahead is not None
                examples = ahead.result()
                ahead = drawer.submit(draw, stage + 1) if stage + 1 < stages.stop else None
                length = min(_STAGE, steps - stage * _STAGE)
                state = run_stage(state, examples, length)
                curve.append((stage * _STAGE + length, float(_score(state[0], validation))))
                if not np.isfinite(curve[-1][1]):
                    raise ValueError("training diverged: try a lower learning_rate")
                if folder is not None:
                    _checkpoint(folder, run, state, curve)
                bar.set_postfix_str(f"validation {curve[-1][1]:.4f} dB", refresh=False)
                bar.update(length)
        if folder is not None:
            state[0].save(folder / "model.npz", overwrite=True)
    taken, scores = zip(*curve, strict=True)
    return Training(state[0], np.array(taken), np.array(scores))


def _losses_db(model: Model | None, batch: Batch) -> Array:
    return jax.vmap(lambda example: example.loss_db(model))(batch)


def _objective(model: Model, batches: list[Batch]) -> Array:
    """The mean regret in dB against plain loading.

    A trial lost counts for more than a trial won, so that the model does not buy gains on the
    scenes it knows with losses on those it does not.
    """
    regret = jnp.concatenate([_losses_db(None, b) - _losses_db(model, b) for b in batches])
    regret *= jnp.concatenate([jax.vmap(lambda one: one.emphasis())(batch) for batch in batches])
    return (regret + _CAUTION * jax.nn.softplus(10 * regret) / 10).mean()


@jax.jit
def _score(model: Model, examples: list[Batch]) -> Array:
    losses = [lax.map(partial(_losses_db, model), bucket).ravel() for bucket in examples]
    return jnp.concatenate(losses).mean()


def _run_stage(
    optimiser: optax.GradientTransformation, state: Any, examples: list[Batch], length: int
) -> Any:
    def step(index: Array, state: Any) -> Any:
        model, moments = state
        batches = jax.tree.map(lambda array: array[index], examples)
        updates, moments = optimiser.update(jax.grad(_objective)(model, batches), moments)
        return optax.apply_updates(model, updates), moments

    return lax.fori_loop(0, length, step, state)


_Curve = list[tuple[int, float]]


def _checkpoint(folder: Path, run: dict[str, Any], state: Any, curve: _Curve) -> None:
    header = {"run": run, "curve": curve}
    storage.write_archive(folder / _CHECKPOINT, "checkpoint", _VERSION, header, _by_place(state))
    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerows([("step", "validation_db"), *curve])
    with storage.replacing(folder / "validation.csv") as file:
        file.write(table.getvalue().encode())


def _by_place(state: Any) -> dict[str, Any]:
    # Numbered leaves do not depend on the names inside optax's state.
    return named_leaves(jax.tree.leaves(state))


def _resume(path: Path, run: dict[str, Any], like: Any, first_score: float) -> tuple[Any, _Curve]:
    header, arrays = storage.read_archive(path, "checkpoint", _VERSION)
    curve = [(step, score) for step, score in header["curve"]]
    if header["run"] != run or not np.isclose(curve[0][1], first_score, rtol=1e-4):
        what = f"settings, {header['run']}" if header["run"] != run else "scenes or another model"
        raise ValueError(f"{path} is from a run with other {what}; choose another folder")
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, fill_leaves(leaves, arrays, path)), curve
