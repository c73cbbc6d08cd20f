"""`fit`: the checked way from a recording to weights."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxshrink.core.precision import working_in
from jaxshrink.core.snapshots import Block
from jaxshrink.core.types import Estimate, Status
from jaxshrink.estimators.learned.model import Model
from jaxshrink.fitting.axes import Axes
from jaxshrink.fitting.checks import check_inputs, check_options
from jaxshrink.fitting.defects import mend
from jaxshrink.fitting.problem import Problem
from jaxshrink.fitting.solving import Request, solve
from jaxshrink.notices import warn


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fit(Estimate):
    """An `Estimate` of NumPy arrays, with the `method` used and the `reason` for it.

    The two are strings, or arrays of strings with the batch's shape.
    """

    method: Any = field(default="", metadata={"static": True})
    reason: Any = field(default="", metadata={"static": True})


def fit(
    snapshots: ArrayLike,
    steering: ArrayLike,
    method: str = "auto",
    target: ArrayLike | None = None,
    block: Block = None,
    persymmetric: bool = False,
    min_white_noise_gain_db: float | None = None,
    *,
    loading: float | None = None,
    model: Model | None = None,
    record: bool = False,
    mask: ArrayLike | None = None,
    progress: bool = True,
) -> Fit:
    """MVDR weights from data, with every input checked.

    Leading axes broadcast as in NumPy, and look directions on the same snapshots share one
    decomposition. It computes in double precision, whatever JAX's setting, unless every input is
    single. Snapshots of zeros are dropped. Dead channels get zero weight; they, repeated channels,
    an average reference and the silent problems of a batch each get a warning.

    Args:
        snapshots: (..., L, N), one snapshot a row. Nothing is centred.
        steering: (..., N).
        method: "auto" chooses from the data; or name one, such as "s2cm-cv" or "ste-cv2".
        target: (..., N, N) positive definite, to shrink towards. The default is a multiple of I.
        block: cross-validate on runs of this many snapshots, for correlated data.
        persymmetric: average forward and backward, for a symmetric array.
        min_white_noise_gain_db: a floor on 10·log10(1/‖w‖²) for ‖s‖² = N. Set it a dB or so below
            10·log10(N) whenever the wanted signal may be in the snapshots.
        loading: for the method "fixed", as a multiple of the target.
        model: for the method "learned".
        record: fill in `.curve` (..., 32), which is NaN where the method has no cost to search.
        mask: (..., L) booleans, True for the snapshots to keep. The others may hold anything.
        progress: show a progress bar if the fit takes more than a few seconds.

    Returns:
        An `Estimate` of NumPy arrays, weights (..., N) and covariance (..., N, N) among them. It
        also has `.method`, the one used, and `.reason`.

    Raises:
        ValueError: for bad input, with the cause and the remedy.

    >>> result = js.fit(snapshots, js.steering_vector(20, [-10.0, 0.0, 10.0]))
    >>> result.weights.shape, str(result.method[0])
    ((3, 20), 'learned')
    """
    inputs = check_inputs(snapshots, steering, target, mask)
    options: dict[str, Any] = {"block": block, "loading": loading, "model": model}
    options |= {"min_white_noise_gain_db": min_white_noise_gain_db}
    options = {name: value for name, value in options.items() if value is not None}
    options["persymmetric"] = bool(persymmetric)
    check_options(method, inputs, options)

    axes = Axes.of(inputs)
    originals = [p._replace(floor=min_white_noise_gain_db) for p in axes.problems(inputs)]
    problems = [_prepare(problem, options) for problem in originals]
    request = Request(method, options, inputs.snapshots.shape[-2:], record, progress=progress)
    with working_in(inputs.double, "pass single-precision arrays to use the TPU"):
        solved = solve(originals, problems, request)
    _report(solved.fields.status, problems, axes)
    fields, *words = jax.tree.map(axes.restore, solved)
    method, reason = (text.astype(str) if axes.batch else text.item() for text in words)
    return Fit(**fields._asdict(), method=method, reason=reason)


def _prepare(problem: Problem, options: dict[str, Any]) -> Problem | None:
    """The problem that an estimator gets, or None if there are too few data."""
    if len(problem.snapshots) <= np.max(options.get("block", 1)):
        return None
    sensors, mended = problem.sensors, mend(problem, options["persymmetric"])
    if mended is None:
        return None
    if mended.floor is not None and mended.floor > 10 * np.log10(sensors) + 1e-9:
        mended = mended.noting("the channels left cannot reach min_white_noise_gain_db")
    if mended.blind is not None and mended.blind.any():
        note = "a steering vector lies where the data are empty, and gets delay-and-sum weights"
        mended = mended.noting(note)
    return mended


def _report(status: np.ndarray, problems: Sequence[Problem | None], axes: Axes) -> None:
    """Raise if nothing came of the fit, and otherwise warn of all that needs knowing."""
    if (status == Status.NO_DATA).all():
        raise ValueError(
            "there is nothing to fit: give at least 2 nonzero snapshots, more than block, "
            "and a steering vector that reaches a live channel"
        )
    if np.isin(status, (Status.NOT_FINITE, Status.NO_SOLUTION)).all():
        raise ValueError("the estimate is not finite; try double precision, or another target")
    notes: dict[str, list[int]] = defaultdict(list)
    for index, problem in enumerate(problems):
        for note in () if problem is None else problem.notes:
            notes[note].append(index)
    for code, note in {
        Status.NO_DATA: "silent, so the weights are delay-and-sum, with status NO_DATA",
        Status.MAX_STEPS: "the fixed point ran out of steps; the result is its last iterate",
        Status.NOT_FINITE: "the estimate is not finite, with status NOT_FINITE",
        Status.NO_SOLUTION: "the STE does not exist, with status NO_SOLUTION",
    }.items():
        if (status == code).any():
            notes[note] = np.flatnonzero((status == code).any(1)).tolist()
    for note, members in notes.items():
        names = ", ".join(map(axes.name, sorted(members)[:8]))
        more = f" and {len(members) - 8} more" if len(members) > 8 else ""
        warn(f"batch index {names}{more}: {note}" if len(status) > 1 else note)
