"""The steps from a user's recording to the problem that an estimator gets."""

from dataclasses import dataclass

import numpy as np

from jaxshrink.core.arrays.channels import Defects, find_defects
from jaxshrink.fitting.mending.empty_directions import READINGS, read_empty_directions
from jaxshrink.fitting.mending.sector import add_ambiguities
from jaxshrink.fitting.mending.subarrays import smooth
from jaxshrink.fitting.mending.units import equalise
from jaxshrink.fitting.problem import Problem
from jaxshrink.fitting.warning import symptoms
from jaxshrink.plumbing.arguments import suggestion

_CENTRED = 1e-10  # A mean with this share of the power is round-off, even in single precision.


@dataclass(frozen=True)
class Mending:
    """The options of `fit` that bear on the data, and the `fewest` snapshots that will do."""

    remove_mean: bool = False
    empty: str = "auto"
    persymmetric: bool = False
    fewest: int = 2
    subarray: int | None = None

    def __post_init__(self) -> None:
        if self.empty not in READINGS:
            raise ValueError(f"empty cannot be {self.empty!r}; {suggestion(self.empty, READINGS)}")


def mend(problem: Problem, options: Mending) -> Problem | None:
    """The problem without its defects, or None if too little is left.

    Forward-backward averaging needs the array to stay symmetric, so it skips the steps that would
    break that. So does the smoothing over a `subarray`, which needs a uniform line.
    """
    # However uneven their weights, all the snapshots count here.
    if (problem.averaged or len(problem.snapshots)) < options.fewest:
        return None
    if problem.averaged is None:
        problem = problem.warning(*symptoms.looks_like_a_covariance(problem.snapshots))
        problem = _centre(problem) if options.remove_mean else problem
        if not problem.snapshots.any():
            return None
    if options.subarray is not None:
        if problem.averaged is None:
            problem = problem.warning(*symptoms.offset(problem.snapshots, problem.weights))
        return smooth(problem, options.subarray, options.empty)
    problem = add_ambiguities(problem)
    if not options.persymmetric:
        problem = equalise(problem)
    if (rewired := _rewire(problem, options.persymmetric, options.empty)) is None:
        return None
    problem = rewired if options.persymmetric else read_empty_directions(rewired, options.empty)
    return problem if problem.averaged else _check_mean(problem, options.fewest)


def _rewire(problem: Problem, persymmetric: bool, reading: str) -> Problem | None:
    """The problem without dead or repeated channels or an average reference, if anything is left.

    If the user says that the data are sources without noise, only dead channels are defects.
    """
    given = problem.snapshots, problem.steering, problem.target, problem.weights
    defects = find_defects(*given, persymmetric)
    if len(defects.dead) == problem.sensors:
        return None
    defects = Defects(defects.dead) if reading == "sources" else defects
    basis = defects.basis(problem.sensors)
    return problem if basis is None else problem.within(basis).warning(*defects.notes())


def _centre(problem: Problem) -> Problem:
    rows = problem.snapshots
    constant = (rows == rows[0]).all(0)  # Round-off must not make a stuck channel seem alive.
    mean = problem.mean.astype(rows.dtype)
    return problem._replace(snapshots=rows - np.where(constant, rows[0], mean))


def _check_mean(problem: Problem, fewest: int) -> Problem:
    rows, count = problem.snapshots, problem.length
    if fewest < count <= problem.sensors and symptoms.mean_share(rows, problem.weights) < _CENTRED:
        # Each centred snapshot is minus the sum of the others, so with L ≤ N leaving one out would
        # hide nothing. A reflection turns them into L − 1 independent ones with the same scatter.
        weights = np.ones(count, rows.real.dtype) if problem.weights is None else problem.weights
        first = np.argmax(weights > weights.max() / 2)  # The row to give up must be a heavy one.
        rows = rows - rows[first] / ((weights.sum() / weights[first]) ** 0.5 + 1)
        left = None if problem.weights is None else np.delete(weights, first)
        return problem._replace(snapshots=np.delete(rows, first, 0), weights=left)
    return problem.warning(*symptoms.offset(rows, problem.weights))
