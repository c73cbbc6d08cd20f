"""Taking the targets out of their neighbours' training.

A target among the training rows raises the threshold, so that it hides others. Leaving out every
cell that looks large would mend that, but would lower the threshold in pure interference too. So a
cell is left out only once it has passed a strict test, in two steps.

1. Two targets may hide each other, but each still looks suspect. Test the suspects again, with
   no suspect in their training.
2. Those that now pass are targets. Test their neighbours again, with no target in their training.

Neither level depends on the user's `pfa`, so the p-values do not either.
"""

from collections.abc import Callable

import numpy as np

from jaxshrink.fitting.detection.windows import Tests

# Three equal targets among 16 rows leave each other a p-value above 10⁻³, however strong they are.
SUSPECT = 1e-2
# A target that misses this costs its neighbours under 3 dB, with 16 rows.
TARGET = 1e-4
_ROUNDS = 3  # Each may uncover a target that was hidden by those of the round before.


def censored(
    test: Callable[[Tests, np.ndarray], np.ndarray], tests: Tests, log_p: np.ndarray, count: int
) -> np.ndarray:
    """The tests' ln p (K,) for one look, without targets in the training. `log_p` has them in.

    `test` gives ln p (k, 1) for some tests, from the indices of the usable among `count` cells.
    """
    # A window that loses a row reaches further for another, so one of its ends moves.
    ends = np.array([0, tests.training.max()])

    def retested(which: np.ndarray, usable: np.ndarray, instead_of: np.ndarray) -> np.ndarray:
        """`log_p`, with those tests redone that have other rows, and enough, among fewer cells."""
        new, old = (tests.at(which).rows(ends, np.flatnonzero(x)) for x in (usable, instead_of))
        due = which[(new != old).any(1) & (new[:, 0] >= 0)]
        result = log_p.copy()
        result[due] = test(tests.at(due), np.flatnonzero(usable))[:, 0]
        return result

    targets, usable = np.zeros(count, bool), np.ones(count, bool)
    for _ in range(_ROUNDS):
        suspects = (tests.largest(log_p, count) < np.log(SUSPECT)) & ~targets
        spotless = usable & _clear_of(suspects, tests)
        tried = np.fmin(log_p, retested(np.flatnonzero(suspects[tests.cell]), spotless, usable))
        if not (passed := suspects & (tests.largest(tried, count) < np.log(TARGET))).any():
            break
        targets, before, usable = targets | passed, usable, usable & _clear_of(passed, tests)
        log_p = retested(np.arange(len(log_p)), usable, before)
    return log_p


def _clear_of(cells: np.ndarray, tests: Tests) -> np.ndarray:
    """(C,) False for the marked `cells` (C,) and their guards, into which a target spreads."""
    marked, clear = tests.at(np.flatnonzero(cells[tests.cell])), np.ones(len(cells), bool)
    firsts = np.maximum(marked.cell - marked.guard, marked.first)
    stops = np.minimum(marked.cell + marked.guard + 1, marked.stop)
    for first, stop in zip(firsts, stops, strict=True):
        clear[first:stop] = False
    return clear
