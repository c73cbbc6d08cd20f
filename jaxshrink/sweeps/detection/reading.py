"""From a sweep's records to labelled curves, with warnings where they cannot be trusted."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxshrink.plumbing.notices import warn
from jaxshrink.sweeps.asking.spec import Spec
from jaxshrink.sweeps.detection import records
from jaxshrink.sweeps.detection.chances import Chances, PValueChances, StatisticChances
from jaxshrink.sweeps.detection.operating import GOOD_ERROR, OperatingPoint, Rate, level_for
from jaxshrink.sweeps.reading import words
from jaxshrink.sweeps.reading.results import Results
from jaxshrink.sweeps.trials import NOT_RUN, Outcome

FIGURES = ["threshold", "threshold_stderr", "pfa_stderr", "effective_trials", "required_sinr_db"]
FIGURES += ["required_sinr_stderr_db", "true_pfa", "true_pfa_stderr", "singular"]
NAMES = {*FIGURES, "pd", "pd_stderr", "pfa", "sinr_db", "statistic", "swerling", "oracle"}
"""What the curves add to the names of a sweep's summary."""

# The default SINRs. They reach this far past the most that a method needs, within the second range.
_USUAL_DB, _WIDEST_DB, _STEP_DB, _MARGIN_DB = (0, 25), (-20, 60), 0.5, 10


class Question(NamedTuple):
    """The checked arguments of `sweep_detection`. A `pfa` that is a list becomes an axis."""

    statistic: str
    pfa: float | list[float]
    sinr_db: list[float] | None
    swerling: int

    @property
    def rates(self) -> list[float]:
        return np.atleast_1d(self.pfa).tolist()

    def chances(self, spec: Spec, point: int, place: int, stored: np.ndarray) -> Chances:
        """Those of the method at this `place`, from its records (trial, numbers)."""
        if spec.entries[place].call.method is records.P_VALUES:
            return PValueChances(stored)
        snapshots, sensors = spec.examples[point].snapshots.shape
        return StatisticChances(stored, sensors, snapshots, self.statistic)

    def error(self, spec: Spec, point: int, trials: Outcome) -> float:
        """The largest `pfa_stderr` of a point, which is infinite while one of them is rough."""
        worst, stored = 0.0, trials.metrics[..., -spec.metrics[-1].size :].swapaxes(1, 2)
        for pfa, (place, look) in itertools.product(self.rates, np.ndindex(stored.shape[:2])):
            chances = self.chances(spec, point, place, stored[place, look])
            if (level := level_for(chances, pfa)) is not None:
                if (rate := Rate.of(chances.false_alarms(level))).is_rough:
                    return np.inf
                worst = max(worst, rate.stderr)
        return worst


class _Case(NamedTuple):
    """One method at one point and one rate, with its `name` in a warning."""

    name: str
    pfa: float
    chances: Chances
    point: OperatingPoint | None

    def figures(self, rough: dict[str, int]) -> dict[str, float]:
        """Its `FIGURES`. If they are `rough`, it enters there how many trials it needs."""
        found: dict[str, Any] = dict.fromkeys(FIGURES, np.nan)
        found["singular"] = np.count_nonzero(~self.chances.usable)
        if self.point is None:
            return found
        rates = [self.point.rate]
        found["threshold"], found["threshold_stderr"] = self.point.threshold
        found["pfa_stderr"], found["effective_trials"] = rates[0].stderr, rates[0].effective
        found["required_sinr_db"], found["required_sinr_stderr_db"] = self.point.required_sinr_db()
        if isinstance(self.chances, PValueChances):
            rates.append(Rate.of(self.chances.false_alarms(self.chances.level(self.pfa))))
            found["true_pfa"], found["true_pfa_stderr"] = rates[-1].mean, rates[-1].stderr
        if needs := [rate.trials_needed(self.pfa) for rate in rates if rate.is_rough]:
            rough[self.name] = max(needs)
        return found


def read_curves(results: Results, question: Question, spec: Spec) -> xr.Dataset:
    """The result of `sweep_detection`."""
    options = {name: f"option_{name}" for name in NAMES & results._options.keys()}
    summary = results.summary().rename(options).assign_coords(pfa=question.pfa)
    rates = ["pfa"] if isinstance(question.pfa, list) else []
    dims = [*rates, *results.data.loss.dims[:-1]]
    shape = [summary.sizes[name] for name in dims]

    rough: dict[str, int] = {}
    cases = list(_cases(results, question, spec))
    table = [case.figures(rough) for case in cases]
    sinr_db = question.sinr_db or _spanning(np.array([row["required_sinr_db"] for row in table]))
    pd = [[one.point.pd(x) if one.point else (np.nan,) * 2 for x in sinr_db] for one in cases]
    _warn(cases, rough, spec.precision)

    variables = {x: (dims, np.reshape([row[x] for row in table], shape)) for x in FIGURES}
    for name, values in zip(("pd", "pd_stderr"), np.moveaxis(np.array(pd), -1, 0), strict=True):
        variables[name] = [*dims, "sinr_db"], values.reshape(*shape, -1)
    oracle = "estimator", np.isin(summary.estimator, results._oracles)
    asked = {"sinr_db": sinr_db, "statistic": question.statistic, "swerling": question.swerling}
    coordinates: dict[Any, Any] = {**summary.coords, **asked, "oracle": oracle}
    return xr.Dataset(variables | dict(summary.data_vars), coordinates, results.data.attrs)


def _cases(results: Results, question: Question, spec: Spec) -> Iterator[_Case]:
    """In the order of the result's axes."""
    stored, status = results.data[records.NAME], results.data.status.values
    shape, rates = status.shape[:-1], question.rates
    per_point = np.prod(shape) // len(spec.examples)
    for pfa, (index, at) in itertools.product(rates, enumerate(np.ndindex(shape))):
        one = stored[at][: np.count_nonzero(status[at] != NOT_RUN)]
        where = [(name, one[name].item()) for name in results._parameters]
        where += [("pfa", pfa)] * (len(rates) > 1)
        name = f"{one.estimator.item()} at {words.with_values(where)}"
        chances = question.chances(spec, index // per_point, at[-1], one.values)
        yield _Case(name, pfa, chances, OperatingPoint.find(chances, pfa, question.swerling))


def _spanning(required_db: np.ndarray) -> list[float]:
    finite = required_db[np.isfinite(required_db)]
    ends = [*_USUAL_DB, *(finite - _MARGIN_DB), *(finite + _MARGIN_DB)]
    low, high = np.clip([np.floor(min(ends)), np.ceil(max(ends))], *_WIDEST_DB)
    return np.arange(low, high + _STEP_DB, _STEP_DB).tolist()


def _warn(cases: list[_Case], rough: dict[str, int], precision: str) -> None:
    counts = {one.name: np.count_nonzero(~one.chances.usable) for one in cases}
    if singular := [f"{count:,} trials of {name}" for name, count in counts.items() if count]:
        remedy = ', or set precision = "double"' * (precision == "single")
        warn(
            f"the estimate, or the cell's covariance, is indefinite, singular or not finite in "
            f"{words.listing(singular)}. Those trials raise no alarm, true or false; a sample "
            f"covariance needs L ≥ N or some loading{remedy}"
        )
    if lost := [one.name for one in cases if one.point is None and one.chances.usable.any()]:
        warn(f"no threshold gives the asked pfa for {words.listing(lost)}, so its figures are NaN")
    if rough:
        trials = max(len(one.chances.usable) for one in cases)
        worst = [f"{name}, {rough[name]:,}" for name in sorted(rough, key=lambda x: -rough[x])]
        warn(
            f"a few of the {trials:,} trials carry the false-alarm rate, so the threshold "
            f"and its error are rough. For an error of {GOOD_ERROR:.0%}, about this many trials "
            f"are needed: {words.listing(worst)}"
        )
