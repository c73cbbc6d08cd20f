"""A run's folder: the checkpoint from which it resumes, and its validation curve."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshrink.estimators.learned.model import Model, trust_network
from jaxshrink.plumbing import storage

_CHECKPOINT, _VERSION = "checkpoint.npz", 3
_SCORE_TOLERANCE, _SLOPE_TOLERANCE = 1e-4, 1e-2  # For another device's round-off.
_OTHER_CODE = "other scenes, another model or another loss"
# Version 1 scored the model with a manifold against an optimum found in single precision, which is
# 0.003 dB off at 50 dB of interference, and more beyond.
_VERSION_1_SLACK_DB = 0.05


class Score(NamedTuple):
    """A validation: the steps taken so far, the mean SINR loss in dB, and the mean of `loss`."""

    step: int
    validation_db: float
    validation_loss: float


class Progress(NamedTuple):
    """All that changes during a run."""

    model: Model
    optimiser_state: Any
    curve: list[Score]


class Run(NamedTuple):
    """What tells one run from another.

    Scenarios, models, losses and optimisers have no names. Scores and slopes stand for the first
    three, and `first_move` for the last.

    Attributes:
        first_move: how far a user's optimiser moves the parameters in its first few steps, or None
            for the default one.
    """

    steps: int
    learning_rate: float
    seed: int
    first_move: float | None = None


def check_folder(folder: Path) -> None:
    """Refuse a folder that holds other files and no checkpoint."""
    storage.holds(folder, _CHECKPOINT)


def save(
    folder: Path, run: Run, progress: Progress, slopes: tuple[float, float], own_loss: bool
) -> None:
    """`slopes` are the lengths of the gradient at the first parameters and at these."""
    header = {"run": run._asdict(), "curve": progress.curve, "slopes": slopes}
    storage.write_archive(folder / _CHECKPOINT, "checkpoint", _VERSION, header, _arrays(progress))
    rows = [row[: 3 if own_loss else 2] for row in (Score._fields, *progress.curve)]
    table = "".join(",".join(map(str, row)) + "\n" for row in rows)
    storage.write_text(folder / "validation.csv", table)


def resume(
    folder: Path,
    run: Run,
    start: Progress,
    validate: Callable[[Model, int], Score],
    slope: Callable[[Progress], float],
) -> Progress:
    """The progress stored in `folder`, or `start` if there is none. Another run's is refused.

    The first score cannot show every edit: a last layer of zeros hides the others. So today's code
    must also `validate` the stored model as it was scored, and find the stored `slope`s.
    """
    path = folder / _CHECKPOINT
    if not path.exists():
        return start
    header, arrays = storage.read_archive(path, "checkpoint", _VERSION)
    try:
        stored, rows, slack = Run(**header["run"]), header["curve"], 0.0
        if header["version"] == 1:  # Its only loss was the SINR's.
            rows = [(step, score, -score) for step, score in rows]
            slack = _VERSION_1_SLACK_DB if start.model.apply is trust_network else 0.0
        curve = [Score(*row) for row in rows]
        same_start = np.allclose(curve[0], start.curve[0], _SCORE_TOLERANCE, slack, equal_nan=True)
        difference = _difference(stored, run, same_start)
        slopes = np.array(header["slopes"], float).reshape(2) if header["version"] > 2 else None
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its header is incomplete") from error
    expected = _arrays(start)
    if _shapes(arrays) != _shapes(expected):
        difference = difference or "another model or optimizer"
    if difference:
        raise ValueError(f"{path} is from a run with {difference}; choose another folder")
    leaves, structure = jax.tree.flatten(start[:2])
    restored = map(_restored, (arrays[name] for name in expected), leaves)
    model, optimiser_state = jax.tree.unflatten(structure, restored)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        raise ValueError(f"{path} is damaged: its model does not hold finite numbers")
    progress = Progress(model, optimiser_state, curve)
    slack += _SCORE_TOLERANCE * abs(curve[0].validation_loss)  # A loss may have fallen to nothing.
    try:
        score = validate(model, curve[-1].step)
        same = np.allclose(score, curve[-1], _SCORE_TOLERANCE, slack, equal_nan=True)
    except ValueError:  # It was finite when it was stored.
        same = False
    if same and slopes is not None:
        now, least = (slope(start), slope(progress)), _SCORE_TOLERANCE * slopes[0]
        same = np.allclose(now, slopes, _SLOPE_TOLERANCE, least, equal_nan=True)
    if not same:
        raise ValueError(f"{path} is from a run with {_OTHER_CODE}; choose another folder")
    return progress


def _difference(stored: Run, run: Run, same_start: bool) -> str | None:
    """How a stored run differs from this one, which may only have more steps."""
    if stored.steps > run.steps or stored[1:3] != run[1:3]:
        named = f"steps={stored.steps}, learning_rate={stored.learning_rate}, seed={stored.seed}"
        return f"other settings ({named}), of which only steps may change, and only upwards"
    if not same_start:
        return _OTHER_CODE
    if stored.first_move is None or run.first_move is None:
        same = stored.first_move is run.first_move
    else:
        longer = stored.steps < run.steps  # Such a run may stretch its schedule.
        same = longer or math.isclose(stored.first_move, run.first_move, rel_tol=0.01)
    return None if same else "another optimizer"


def _arrays(progress: Progress) -> dict[str, Any]:
    # Numbered leaves do not depend on the names inside optax's state.
    return {
        f"leaf.{place}": jax.random.key_data(leaf) if _is_key(leaf) else leaf
        for place, leaf in enumerate(jax.tree.leaves(progress[:2]))
    }


def _shapes(arrays: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(array) for name, array in arrays.items()}


def _restored(array: Any, like: Any) -> Any:
    if _is_key(like):
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))
    # NumPy stores a type that it does not know, such as bfloat16, as bare bytes.
    return array.view(like.dtype) if array.dtype.kind == "V" else array


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
