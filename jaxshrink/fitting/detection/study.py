"""All that is worked out for one line on the host, before its windows are tested."""

from typing import NamedTuple

import numpy as np

from jaxshrink.fitting.detection.asked import Asked
from jaxshrink.fitting.detection.beams import Beams
from jaxshrink.fitting.detection.peaks import log_p_of_power
from jaxshrink.fitting.detection.sides import sides
from jaxshrink.fitting.detection.survey import Survey
from jaxshrink.fitting.detection.trend import trend
from jaxshrink.fitting.problem import Problem


class Study(NamedTuple):
    """The `problem` of a line of t cells, its `survey` and its `beams`.

    Attributes:
        sure: (t,) from `sides`.
        rows: (t, n) the cells, without the trend in their power if they are `levelled`.
        ceiling: (t, G) the ln p of each cell's power alone.
    """

    problem: Problem
    survey: Survey
    beams: Beams
    sure: np.ndarray
    rows: np.ndarray
    levelled: bool
    ceiling: np.ndarray

    @classmethod
    def of(cls, problem: Problem, survey: Survey, asked: Asked) -> "Study":
        rows, beams = problem.snapshots, Beams.of(problem.snapshots, problem.steering)
        edges, sure = sides(beams, survey)
        survey = survey._replace(edges=edges)
        # With heavy tails each cell is scaled by its own power, whatever the trend.
        slope = trend(beams.cells, survey) if asked.edges and not survey.heavy else None
        if slope is not None:
            rows = (rows * np.exp(-slope / 2)[:, None]).astype(rows.dtype)
        # An echo raises its own threshold as a texture, or by spreading into its training rows.
        guarded = survey.heavy or asked.censor
        ceiling = log_p_of_power(beams, survey) if guarded else np.zeros(beams.shares.shape)
        return cls(problem, survey, beams, sure, rows, slope is not None, ceiling)
