"""Linear constraints (LCMV) as a smaller MVDR problem.

With wᴴs = 1, the constraint wᴴc = r says that w is orthogonal to c − r·s. So every method serves
unchanged in the complement of those vectors, and its cross-validation obeys the constraints too.
"""

import numpy as np

from jaxshrink.fitting.problem import Problem


def null_vectors(constraints: np.ndarray, response: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """The vectors c − r·s (..., C, N), with zeros for a constraint that repeats the look."""
    if not response.any():
        return constraints
    nulls = constraints - response[:, None] * steering[..., None, :]
    size = abs(constraints).max(-1, keepdims=True)
    return np.where(
        abs(nulls).max(-1, keepdims=True) > 100 * np.finfo(size.dtype).eps * size, nulls, 0
    )


def constrain(problem: Problem) -> Problem:
    """The problem within the complement of its `nulls`."""
    if problem.nulls is None:
        return problem
    size = abs(problem.nulls).max(1, keepdims=True)
    axes, singular, _ = np.linalg.svd((problem.nulls / np.where(size > 0, size, 1)).T)
    rank = np.count_nonzero(singular > 10 * np.finfo(singular.dtype).eps * singular[0])
    constrained = problem.within(axes[:, rank:])
    if np.any(constrained.blind):
        raise ValueError(
            "no weights can meet the constraints and pass the steering vector, which is a "
            "combination of the constraints on the channels in use; drop or change one"
        )
    return constrained._replace(nulls=None)
