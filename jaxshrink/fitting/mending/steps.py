"""The steps from a user's recording to the problem that an estimator gets."""

from dataclasses import dataclass

import numpy as np

from jaxshrink.core.arrays.channels import FEWEST_SNAPSHOTS, Defects, find_defects, steering_follows
from jaxshrink.core.arrays.plain import in_double
from jaxshrink.fitting.mending.empty_directions import READINGS, read_empty_directions
from jaxshrink.fitting.mending.subarrays import smooth
from jaxshrink.fitting.problem import Problem
from jaxshrink.fitting.warning import symptoms
from jaxshrink.plumbing.arguments import suggestion

_CENTRED = 1e-10  # A mean with this share of the power is round-off, even in single precision.
# Sorted amplitudes that jump by this factor belong to different types. It is a round figure: the
# sensors of one type in a measured MEG recording leave no such gap.
_JUMP = 4.0
_LONE_JUMP = 100.0  # For a type of one channel: 40 dB, more than being near a source explains.
# In a manifold, distances are 1 − |aᴴb|² between unit rows, the squared distance where it is small.
_SAME = 1e-6  # Rows this close are one direction, even in single precision.
_HALF_POWER = 0.5  # A grid whose neighbours are further apart says nothing of what lies between.
# A row between two of the sector's is within a quarter of their distance of one, and the next row
# outside is a whole distance away. This lies between the two, to allow for uneven grids.
_BETWEEN = 0.55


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
    problem = _add_ambiguities(problem)
    if not options.persymmetric:
        problem = _equalise(problem)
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
    precise = rows.astype(np.result_type(rows, float), copy=False)
    mean = np.average(precise, 0, problem.weights).astype(rows.dtype)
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


def _equalise(problem: Problem) -> Problem:
    """The problem with each type of sensor at the level of the commonest, as for MEG with EEG.

    Shrinking towards the identity would drown the type with the smaller numbers. Scaling each
    channel alone would cost up to 1 dB more.
    """
    # A target states the units itself.
    if problem.target is not None or problem.length < FEWEST_SNAPSHOTS:
        return problem
    levels = _rms(in_double(problem.weighted()))
    order = np.argsort(levels)[np.count_nonzero(levels == 0) :]
    groups = np.split(order, 1 + np.flatnonzero(levels[order[1:]] > _JUMP * levels[order[:-1]]))
    if len(groups) == 1:
        return problem
    looks, common = _rms(in_double(problem.steering)), max(groups, key=len)
    units = np.ones(len(levels))
    for group in groups:
        ratio = _rms(levels[group]) / _rms(levels[common])
        apart = abs(np.log(ratio)) > np.log(_JUMP if len(group) > 1 else _LONE_JUMP)
        if apart and steering_follows(ratio, _rms(looks[group]), _rms(looks[common])):
            units[group] = ratio
    if (units == 1).all():
        return problem
    types = len(np.unique(units))
    return problem.in_units(units).remarking(f"{types} types of sensor were brought to one level")


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt((abs(values) ** 2).mean(0))


def _add_ambiguities(problem: Problem) -> Problem:
    """The problem whose sector also has the rows that the array cannot tell from the sector's own.

    Such are the back of a line, and grating lobes. Left outside, they would null the signal.
    """
    if problem.manifold is None or problem.sector is None or problem.sector.all():
        return problem
    rows = in_double(problem.manifold)
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
    apart = 1 - abs(rows[problem.sector] @ rows.conj().T) ** 2
    among = apart[:, problem.sector]
    spacing = among.min(1, where=among > _SAME, initial=np.inf)
    alike = apart < np.where(spacing < _HALF_POWER, _BETWEEN * spacing, _SAME)[:, None]
    return problem._replace(sector=problem.sector | alike.any(0))
