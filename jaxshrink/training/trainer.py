"""The training loop: stages of fresh examples, each ending in a validation and a checkpoint."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxshrink.core.arrays.guest import jit_now
from jaxshrink.core.precision import working_in
from jaxshrink.core.trial import Trial
from jaxshrink.estimators.learned import model as models
from jaxshrink.estimators.learned.model import Model
from jaxshrink.plumbing.arguments import listed, typed, whole
from jaxshrink.plumbing.locking import sole_writer
from jaxshrink.plumbing.progress import progress_bar
from jaxshrink.plumbing.tracing import Trace, refuse_frozen_draws
from jaxshrink.plumbing.user_code import Finder, users_parts
from jaxshrink.scenarios.table import SCENARIOS
from jaxshrink.sweeps.asking.spec import Spec, axes_of
from jaxshrink.training import checkpoints
from jaxshrink.training.checkpoints import Progress, Run, Score
from jaxshrink.training.examples import Example, Loss, Source, Stage, from_scenes, objective, scores
from jaxshrink.training.families import array_family, spectrum_family
from jaxshrink.training.optimisers import LEARNING_RATE, Optimiser

Scene = str | Callable[..., Trial]

_STEPS = {False: 30_000, True: 2_400}  # Of the shipped models, without and with a manifold.
_TRIALS_PER_STEP, _LEAST_BATCH = 96, 8  # Of scenes: at all their points together, and at each.
_STAGE = 200  # Steps between checkpoints.
_VALIDATION_BATCHES = 50
_MOST = 2**31 - 1  # Of any count, which JAX holds in 32 bits.


class Training(NamedTuple):
    """The trained `model`, and its validation curve.

    Attributes:
        model: for `js.learned`.
        steps: (K,) the steps taken at each validation, from 0.
        validation_db: (K,) the mean SINR loss in dB on other draws from the training scenes.
        validation_loss: (K,) the mean of `loss` on the same draws. By default it is
            −`validation_db`.
    """

    model: Model
    steps: np.ndarray
    validation_db: np.ndarray
    validation_loss: np.ndarray


@working_in()
def train(
    scenario: Scene | Sequence[Scene] | None = None,
    snapshots: int | Sequence[int] | np.ndarray | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    model: Model | None = None,
    manifold: bool = False,
    steps: int | None = None,
    learning_rate: float = LEARNING_RATE,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
    loss: Loss | None = None,
    optimizer: optax.GradientTransformation | None = None,
    batch: int | None = None,
) -> Training:
    """Train a model for `js.learned`. The defaults give the shipped one.

    Args:
        scenario: as in a sweep, a name such as "ula" or a function `(key, snapshots, **parameters)
            -> Trial`; or a list of those. One from `js.scenarios.from_recording` trains on held-out
            power, with no true covariance. The default is a broad random family of scenes.
        snapshots: the value or values of L at which to draw `scenario`.
        parameters: the arguments of each scenario, as in a sweep. Every step draws at every point,
            which is a combination of a scenario, its listed values and L.
        model: the `js.Model` to start from. The default is a new network; `js.Model.load()`
            fine-tunes the shipped one. Only its real and complex leaves are trained.
        manifold: give the model the scenario's manifold. A model whose function requires one gets
            it anyway.
        steps: optimiser steps in all. The default is 30,000, or 2,400 with a manifold.
        learning_rate: the peak of the default optimiser, which is Adam on a cosine schedule.
        seed: decides the initial weights and every draw.
        out: a folder for `checkpoint.npz`, `validation.csv` and at last `model.npz`. The same call
            resumes from it, and one with more `steps` continues it. Any other run is refused.
        progress: show a progress bar.
        loss: `loss(weights, trial)` gives the real scalar to minimise, for weights (N,) with
            wᴴs = 1. The default is the SINR lost, in dB.
        optimizer: any optax transformation, in place of the default one.
        batch: the trials at each point in a step. The default is 96 over all, and at least 8.

    Returns:
        A `Training`, with the trained `model`. Its `steps` (K,) are those at which it was scored,
        `validation_db` (K,) is the mean SINR loss there, and `validation_loss` (K,) that of `loss`.

    >>> load = js.Model(jnp.zeros(()), lambda x, m: jnp.log(m.values + m.loading * jnp.exp(x)))
    >>> js.train("ula", 10, model=load, steps=20, batch=4, progress=False).steps.tolist()
    [0, 20]
    """
    manifold = bool(manifold) or (isinstance(model, Model) and model.requires("manifold"))
    steps = whole("steps", _STEPS[manifold] if steps is None else steps, 1, _MOST)
    seed = whole("seed", seed, 0, 2**32 - 1)
    if typed("learning_rate", learning_rate, float) <= 0:
        raise ValueError(f"learning_rate must be positive, not {learning_rate}")
    if loss is not None and not callable(loss):
        raise ValueError(f"loss must be a function (weights, trial) -> scalar, not {loss!r}")
    model = models.untrained(jax.random.key(seed), manifold) if model is None else model
    models.check_fits(model, manifold)
    given, model = model, _trainable(model)
    source = _source(scenario, snapshots, parameters, batch, model, manifold)
    optimiser = Optimiser.of(optimizer, learning_rate, steps)
    update, score = jit_now(partial(_update, loss, optimiser)), jit_now(partial(scores, loss))

    folder = None if out is None else Path(out)
    if folder is not None:
        checkpoints.check_folder(folder)
    validation = source(np.random.default_rng([seed, 0]), _VALIDATION_BATCHES)
    if theirs := users_parts([loss, given.apply]):
        refuse_frozen_draws(partial(Trace.now, partial(scores, loss), model, validation(0)), theirs)

    def validate(model: Model, step: int) -> Score:
        means = np.mean([score(model, validation(i)) for i in range(_VALIDATION_BATCHES)], 0)
        if not np.isfinite(means[1]):
            raise ValueError(
                f"training diverged by step {step}: try a lower learning rate"
                if step
                else "the first loss is not finite: check the scenario, the model and the loss"
            )
        return Score(step, *means.tolist())

    def slope(progress: Progress) -> float:
        return float(update(progress.model, progress.optimiser_state, validation(0))[2])

    def whole_model(model: Model) -> Model:
        return Model(models.with_floats(given.parameters, model.parameters), given.apply)

    state = Progress(model, optimiser.start(model.parameters), [validate(model, 0)])
    run = Run(steps, float(learning_rate), seed)
    with nullcontext() if folder is None else sole_writer(folder):
        if folder is not None:
            if optimizer is not None:
                run = run._replace(first_move=_first_move(update, state, validation))
            first_slope = slope(state)
            state = checkpoints.resume(folder, run, state, validate, slope)
        model, moments, curve = state
        with progress_bar(steps, "train", "step", show=progress, initial=curve[-1].step) as bar:
            for stage, due in _stages(source, seed, curve[-1].step, steps):
                for step in due:
                    model, moments, _ = update(model, moments, stage(step % _STAGE))
                    bar.update(1)
                curve.append(validate(model, due.stop))
                bar.set_postfix_str(f"validation {curve[-1].validation_loss:.4f}", refresh=False)
                if folder is not None:
                    state = Progress(model, moments, curve)
                    slopes = first_slope, slope(state)
                    checkpoints.save(folder, run, state, slopes, loss is not None)
        if folder is not None:
            whole_model(model).save(folder / "model.npz", overwrite=True)
    return Training(whole_model(model), *map(np.array, zip(*curve, strict=True)))


def _stages(source: Source, seed: int, done: int, steps: int) -> Iterator[tuple[Stage, range]]:
    """Each stage that remains, with its steps. NumPy draws the next one while JAX trains."""

    @working_in()
    def draw(number: int) -> Stage:
        return source(np.random.default_rng([seed, number + 1]), min(steps, _STAGE))

    with ThreadPoolExecutor(1) as drawer:
        ahead = None
        while done < steps:
            number = done // _STAGE
            stage = draw(number) if ahead is None else ahead.result()
            stop = min(steps, (number + 1) * _STAGE)
            ahead = drawer.submit(draw, number + 1) if stop < steps else None
            yield stage, range(done, stop)
            done = stop


def _update(
    loss: Loss | None, optimiser: Optimiser, model: Model, moments: Any, batches: list[Example]
) -> tuple[Model, Any, Array]:
    """The model and the optimiser's state after one step, and the length of the gradient."""

    def at(parameters: Any) -> Array:
        return objective(loss, Model(parameters, model.apply), batches).astype(jnp.float32)

    with jax.default_matmul_precision("highest"):  # For a custom derivative too.
        parameters, moments, slope = optimiser.step(at, model.parameters, moments)
    return Model(parameters, model.apply), moments, slope


def _first_move(update: Callable[..., Any], start: Progress, stage: Stage) -> float:
    """`Run.first_move`. It takes three steps, since a schedule may start from zero."""
    model, moments, _ = start
    for step in range(3):
        model, moments, _ = update(model, moments, stage(step))
    moves = jax.tree.leaves(jax.tree.map(np.subtract, model, start.model))
    return float(sum(abs(move).sum() for move in moves))


def _source(
    scenario: Any, snapshots: Any, parameters: Any, batch: Any, model: Model, manifold: bool
) -> Source:
    if (scenario is None) != (snapshots is None):
        raise ValueError("give a scenario together with the numbers of snapshots to draw it at")
    if scenario is None:
        needy = {"batch": batch is not None, "parameters": parameters is not None}
        for what, given in (needy | {"a model of the snapshots": model.sees_snapshots}).items():
            if given:
                raise ValueError(f'{what} needs a scenario, as in js.train("ula", [10, 20], ...)')
        return array_family if manifold else spectrum_family
    find, points = Finder(), []
    for scene in listed("scenario", scenario):
        name, function = find("scenario", scene, SCENARIOS)
        axes = axes_of(function, parameters, snapshots)
        points += Spec(name, 0, 1, "single", function, axes).points()
    batch = max(_LEAST_BATCH, _TRIALS_PER_STEP // len(points)) if batch is None else batch
    return from_scenes(points, whole("batch", batch, 1, _MOST), model, manifold)


def _trainable(model: Model) -> Model:
    """The model with only its real and complex leaves, in single precision."""
    if not jax.tree.leaves(model := models.with_only_floats(model)):
        raise ValueError(
            "the model has no real or complex parameter to train. Integers stay as they are, so "
            "write 0.0 for 0"
        )
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.complex64 if jnp.iscomplexobj(leaf) else jnp.float32),
        model,
    )
