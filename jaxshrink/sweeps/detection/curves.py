"""`sweep_detection`: a sweep with one more metric, and the curves that are read from it.

`records.py` has the metric, `tridiagonal.py` turns a record into the probability of an alarm, and
`OperatingPoint.find` in `operating.py` solves for the threshold.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from jaxshrink.core.trial import Trial
from jaxshrink.estimators.detection.alarms import STATISTICS, check_has_law
from jaxshrink.estimators.detection.p_values import p_values
from jaxshrink.methods.auto import looks_for_signal
from jaxshrink.methods.table import METHODS
from jaxshrink.plumbing.arguments import distinct, is_list, listed, pick, typed
from jaxshrink.plumbing.user_code import Finder
from jaxshrink.sweeps.asking.spec import Spec, make_spec
from jaxshrink.sweeps.detection import reading, records
from jaxshrink.sweeps.detection.operating import MOST_SINR_DB
from jaxshrink.sweeps.detection.reading import Question
from jaxshrink.sweeps.running import hosts
from jaxshrink.sweeps.running.engine import engine
from jaxshrink.sweeps.sweep import Function


def sweep_detection(
    scenario: str | Callable[..., Trial],
    snapshots: int | Sequence[int],
    methods: Function | Sequence[Function],
    *,
    statistic: str = "anmf",
    pfa: float | Sequence[float] = 1e-4,
    trials: int,
    pfa_stderr: float | None = None,
    stderr_db: float | None = None,
    sinr_db: float | Sequence[float] | None = None,
    swerling: int = 0,
    parameters: Mapping[str, Any] | None = None,
    metrics: Function | Sequence[Function] = (),
    common_draws: bool = False,
    seed: int = 0,
    precision: str = "double",
    name: str = "sweep",
    out: str | os.PathLike[str] | None = None,
    memory_mb: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Each method's threshold for a false-alarm rate, and its probability of detection there.

    The rate is the mean over trials of `js.alarm_probability`, which takes far fewer trials than
    counting alarms. If a few trials carry that mean, a warning says about how many are needed.
    The stored trials do not depend on `statistic`, `pfa`, `sinr_db` or `swerling`, so with `out`
    the same call answers for other values of those without new trials.

    Args:
        scenario: as for `js.sweep`. It must be simulated, with complex snapshots.
        snapshots: the values of L.
        methods: as for `js.sweep`, but a function must return a covariance (N, N) or an `Estimate`.
            The detector `js.p_values` is the method "p-values", with its option `heavy_tails`.
        statistic: "amf", "kelly" or "anmf", as in `js.alarm_probability`. "p-values" ignores it.
        pfa: the probability of a false alarm. A list of them becomes an axis.
        trials: how many training sets at each point, or with `pfa_stderr` the most.
        pfa_stderr: stop each point once every method's rate has this relative error, at each `pfa`
            and look. A warning names the points that reach `trials` first.
        stderr_db: the same for the loss, as in `js.sweep`.
        sinr_db: the optimal beamformer's output SINRs at which to give Pd, which are the target's
            power times sᴴR⁻¹s. The default spans the rise of the curves.
        swerling: 0 for a steady target, or 1 for a Rayleigh one.
        parameters: the scenario's arguments. This and the rest are those of `js.sweep`.
        metrics: what else to store, and to average.
        common_draws: use the same random numbers at every point.
        seed: decides every draw.
        precision: "double" or "single".
        name: the `study`.
        out: a folder to save into, and to resume or grow.
        memory_mb: the working memory for each device.
        progress: show how far it is.

    Returns:
        An `xarray.Dataset` of shape (swept parameters..., snapshots, estimator), and with any
        `look` before `estimator`. It holds the sweep's summary and these:

        - `threshold` and `threshold_stderr`. That of "p-values" is the p below which it alarms.
        - `pfa_stderr`, the relative error of the rate there, and `effective_trials`.
        - `pd` and `pd_stderr`, along `sinr_db`.
        - `required_sinr_db` for Pd = 0.5, and `required_sinr_stderr_db`.
        - `true_pfa` of "p-values" at p < `pfa`, and the relative `true_pfa_stderr`.
        - `singular`, the count of trials whose estimate has no inverse. They raise no alarm.

    >>> curves = js.sweep_detection("ula", 60, "smi", pfa=1e-2, trials=500, progress=False)
    >>> round(curves.required_sinr_db.item())
    8
    """
    with hosts.together():
        question = _checked(statistic, pfa, sinr_db, swerling)
        settings = parameters, seed, precision, name, metrics, common_draws
        until = {"pfa_stderr": pfa_stderr, "stderr_db": stderr_db}
        find = _FinderWithPValues()
        spec = make_spec(scenario, snapshots, methods, trials, *settings, find, **until)
        spec = _with_records(spec)
    with engine([spec], memory_mb) as running:
        folder = None if out is None else Path(out)
        results = running.run(0, folder, progress, pfa_stderr=partial(question.error, spec))
    return reading.read_curves(results, question, spec)


def _checked(statistic: Any, pfa: Any, sinr_db: Any, swerling: Any) -> Question:
    def numbers(key: str, given: Any, low: float, high: float) -> list[float]:
        values = distinct(key, [typed(key, value, float) for value in listed(key, given)])
        if outside := [value for value in values if not low <= value <= high]:
            raise ValueError(f"{key} must be between {low:g} and {high:g}, not {outside[0]:g}")
        return values

    pick("statistic", statistic, STATISTICS)
    if typed("swerling", swerling, int) not in (0, 1):
        raise ValueError(f"swerling must be 0 (a steady target) or 1 (Rayleigh), not {swerling}")
    rates = numbers("pfa", pfa, 1e-15, 0.9)
    levels = None if sinr_db is None else numbers("sinr_db", sinr_db, -MOST_SINR_DB, MOST_SINR_DB)
    return Question(statistic, rates if is_list(pfa) else rates[0], levels, int(swerling))


class _FinderWithPValues(Finder):
    """It knows one more method, which gives no covariance and so is of no use elsewhere."""

    def __call__(self, key: str, given: Any, built_in: Mapping[str, Any]) -> tuple[str, Any]:
        if built_in is not METHODS:
            return super().__call__(key, given, built_in)
        given = "p-values" if given is p_values else given
        return super().__call__(key, given, METHODS | {"p-values": records.P_VALUES})


def _with_records(spec: Spec) -> Spec:
    """The sweep that also stores each trial's record, as its last metric."""
    entries, p_values = [], [x for x in spec.entries if x.call.method is records.P_VALUES]
    for trial in spec.examples:
        check_has_law(trial)
    if any("min_white_noise_gain_db" in entry.options for entry in p_values):
        raise ValueError("the method p-values takes no min_white_noise_gain_db")
    if taken := {*spec.axes, *(m.name for m in spec.metrics)} & {*reading.NAMES, records.NAME}:
        raise ValueError(f"the curves use the name {min(taken)!r} already; rename yours")
    for entry in spec.entries:
        if not entry.call.method.native:
            method = replace(entry.call.method, needs_covariance=True)
            entry = entry._replace(call=replace(entry.call, method=method))
        elif looks_for_signal(entry.call):  # A detector trains on cells without the target.
            fixed = tuple(pair for pair in entry.call.fixed if pair[0] != "signal")
            entry = entry._replace(call=replace(entry.call, fixed=fixed))
        entries.append(entry)
    sensors = max(trial.snapshots.shape[-1] for trial in spec.examples)
    record = records.record_metric(sensors, bool(p_values))
    return replace(spec, entries=tuple(entries), metrics=(*spec.metrics, record))
