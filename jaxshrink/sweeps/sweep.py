"""`sweep`, the way in from Python."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxshrink.core.trial import Trial
from jaxshrink.sweeps.asking.spec import make_spec
from jaxshrink.sweeps.reading.results import Results
from jaxshrink.sweeps.running import hosts
from jaxshrink.sweeps.running.engine import engine

Function = str | Callable[..., Any] | Mapping[str, Any]


def sweep(
    scenario: str | Callable[..., Trial],
    snapshots: int | Sequence[int],
    methods: Function | Sequence[Function],
    *,
    trials: int,
    stderr_db: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    metrics: Function | Sequence[Function] = (),
    common_draws: bool = False,
    seed: int = 0,
    precision: str = "double",
    name: str = "sweep",
    out: str | os.PathLike[str] | None = None,
    memory_mb: int | None = None,
    progress: bool = True,
) -> Results:
    """Score methods on the same random trials, at every combination of the parameters.

    A trial's draw depends only on the seed, its point and its index. Under `jax.distributed`,
    call this in every process; each gets the results, and process 0 alone touches `out`. On
    SIGTERM it saves the trials in hand and raises `SystemExit`.

    Wherever a function is taken, so is "mine.py:name", which runs that file.

    Args:
        scenario: "ula", "ring", "stap", or a function `(key, snapshots, **parameters) -> Trial`.
            If its steering is (G, N), every method runs at each of the G looks.
        snapshots: the values of L.
        methods: each is a built-in method's name, or "all" for every one but the oracles; or a
            function `(snapshots (L, N), steering (N,), **options)` that returns weights (N,), a
            covariance (N, N) or an `Estimate`; or a dict with either as its `name`, any options,
            and perhaps a `label`. A list of an option's values is swept. A function gets the
            trial's `target` if it has that argument, and its `manifold` and `sector` if it
            requires the first.
        trials: how many at each point, or with `stderr_db` the most.
        stderr_db: stop each point once the loss of every method and look has this standard error.
            A warning names the points that reach `trials` first.
        parameters: the scenario's arguments. A list is swept. Floats share one compilation.
        metrics: what to store beside the loss. Each is "sinr", "optimal_sinr" or "snr_loss"; or a
            function `(estimate, trial)` that returns a real number or array, and gets a random
            `key` if it has that argument; or a dict with either as its `name`, and a `label`.
        common_draws: use the same random numbers at every point, so that curves are smooth.
        seed: decides every draw.
        precision: "double" or "single", whatever JAX's own setting.
        name: the `study` in the summary.
        out: a folder to save into. The same call resumes from it, and one with more trials,
            methods or values runs only what is new. A folder that holds anything else is refused.
        memory_mb: the working memory for each device. The default is half of what it has.
        progress: show how far it is.

    Returns:
        The `Results`, whose arrays are (swept parameters..., snapshots, estimator, trial), with
        the axis `look` before `estimator` if the scene has many.

    >>> results = js.sweep("ula", 40, ["s2cm-cv"], trials=100, progress=False)
    >>> round(results.summary().loss_db.item())
    -1
    """
    with hosts.together():
        settings = parameters, seed, precision, name, metrics, common_draws
        spec = make_spec(scenario, snapshots, methods, trials, *settings, stderr_db=stderr_db)
    with engine([spec], memory_mb) as running:
        results = running.run(0, None if out is None else Path(out), progress)
    return results
