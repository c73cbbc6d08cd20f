"""All that is worked out for one line on the host, before its windows are tested."""

from typing import NamedTuple

import numpy as np

from jaxshrink.fitting.detection.asked import Asked
from jaxshrink.fitting.detection.beams import Beams
from jaxshrink.fitting.detection.lines import Line
from jaxshrink.fitting.detection.peaks import log_p_of_power
from jaxshrink.fitting.detection.sides import sides
from jaxshrink.fitting.detection.survey import Survey
from jaxshrink.fitting.detection.trend import trend
from jaxshrink.fitting.detection.windows import Tests, plan
from jaxshrink.fitting.problem import Problem


class Study(NamedTuple):
    """A `line` of t cells, its `survey` and its `beams`.

    `sure` (t,) is from `sides`, and the `trend` (t,) is a log power.
    The `ceiling` (t, G) is the ln p of each cell's power alone.
    """

    line: Line
    survey: Survey
    beams: Beams
    sure: np.ndarray
    trend: np.ndarray | None
    ceiling: np.ndarray

    @classmethod
    def of(cls, line: Line, survey: Survey, asked: Asked) -> "Study":
        beams = Beams.of(line.mended.snapshots, line.mended.steering)
        edges, sure = sides(beams, survey)
        survey = survey._replace(edges=edges)
        # With heavy tails each cell is scaled by its own power, whatever the trend.
        slope = trend(beams.cells, survey) if asked.edges and not survey.heavy else None
        # An echo raises its own threshold as a texture, or by spreading into its training rows.
        guarded = survey.heavy or asked.censor
        ceiling = log_p_of_power(beams, survey) if guarded else np.zeros(beams.shares.shape)
        return cls(line, survey, beams, sure, slope, ceiling)

    @property
    def levelled(self) -> Problem:
        """The line's problem, without the trend in its power."""
        problem = self.line.mended
        if self.trend is None:
            return problem
        rows = problem.snapshots * np.exp(-self.trend / 2)[:, None]
        return problem._replace(snapshots=rows.astype(problem.snapshots.dtype))

    def tests(self, index: int, start: int) -> Tests:
        """For the line that has this `index` in its group, and whose cells begin at `start`."""
        _, window, heavy, edges = self.survey
        return plan(index, start, len(self.line.places), window, edges, heavy, self.sure)
