"""From mended problems to the fields of a fit, on all of the user's channels."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshrink.batching import dispatch
from jaxshrink.batching.runner import Runner
from jaxshrink.core.devices import local_devices, memory_budget
from jaxshrink.core.precision import working_in
from jaxshrink.core.types import Estimate, Status
from jaxshrink.estimators.space_time import leading
from jaxshrink.fitting.problem import Problem
from jaxshrink.fitting.solving.padding import Padding
from jaxshrink.methods import auto
from jaxshrink.methods.method import Call
from jaxshrink.methods.options import Chosen
from jaxshrink.plumbing.progress import progress_bar, show_compiling

_QUIET_SECONDS = 3.0  # A fit that ends sooner shows no bar.
_FIELDS = [field.name for field in dataclasses.fields(Estimate)]

Solution = dict[str, Any]
"""The fields of a `Fit` that are not None, by their names. Each is (P, K, ...)."""


class Request(NamedTuple):
    """What to run on problems whose snapshots have the `shape` (L, N) that the user gave."""

    chosen: Chosen
    shape: tuple[int, ...]
    record: bool = False
    covariance: bool = True
    progress: bool = True
    warm_up: bool = False

    @property
    def fewest(self) -> int:
        """The snapshots that it takes to leave out the longest block, and train on the rest."""
        native = self.chosen.call.method.native
        return 1 + int(np.max(self.chosen.options.get("block", 1)) if native else 1)

    def call(self, floor: float | None) -> Call:
        method, options = self.chosen.call.method, dict(self.chosen.options)
        if self.record and method.takes("record"):
            options["record"] = True
        if floor is not None:
            options["min_white_noise_gain_db"] = floor
        return Call.of(method, options)

    def padding(self, problem: Problem) -> Padding:
        """Our methods share one shape. A user's function or model gets just what is left."""
        call, looks = self.chosen.call, len(problem.steering)
        if call.is_ours:
            return Padding.of(self.shape, looks, pad_rows=True)
        count = self.shape[0] if call.pads else len(problem.snapshots)
        return Padding.of((count, problem.sensors), looks, call.pads)


def solve(
    originals: Sequence[Problem],
    problems: Sequence[Problem | None],
    request: Request,
    has_signal: np.ndarray | None = None,
) -> Solution:
    """Estimate each of `problems`. One that is None gets its original's delay-and-sum weights.

    `has_signal` (P, K) marks the looks at which `auto` keeps a signal, if it looked for one.
    """
    pairs = list(zip(originals, problems, strict=True))
    solved = _without_data([one if mended else one.constrained() for one, mended in pairs], request)
    plain = np.ones(solved["rho"].shape, bool) if has_signal is None else ~has_signal
    with working_in(originals[0].double, "pass single-precision arrays to use the TPU"):
        _run(solved, problems, request, plain)
        if has_signal is not None and (has_signal.any() or request.warm_up):
            call = auto.keeping(request.call(None), originals[0].averaged is not None)
            keeping = Chosen(call, "extract", auto.SIGHTED, call.options)
            _run(solved, problems, request._replace(chosen=keeping), has_signal)
    for index, (original, problem) in enumerate(pairs):
        if problem is not None:
            if not request.chosen.call.is_ours:
                _pass_the_look(solved, index, problem)
            _amend(solved, index, original, problem)
            if problem.length < request.fewest:
                _fall_back(solved, index, _without_data([original.constrained()], request))
    return solved


def _run(solved: Solution, problems: Sequence[Any], request: Request, due: np.ndarray) -> None:
    """Enter a method's results at the looks that are `due` (P, K). To warm up, it runs on all."""
    groups: dict[tuple, list[int]] = defaultdict(list)  # Lost channels move the floor.
    for index in np.flatnonzero(due.any(1) | request.warm_up).tolist():
        if (problem := problems[index]) is not None:
            groups[problem.floor, request.padding(problem)].append(index)
    total = sum(len(members) * padding.runs for (_, padding), members in groups.items())
    settings: Any = {"delay": _QUIET_SECONDS, "leave": False, "miniters": 0}
    with progress_bar(total, "fit", "problem", show=request.progress, **settings) as bar:
        runner = Runner(memory_budget(local_devices()[:1]), partial(show_compiling, bar))
        for (floor, padding), members in groups.items():
            group = [problems[index] for index in members]
            batch = padding.batch(group, len(problems), request.covariance, request.record)
            call = request.call(floor).fitted_to(padding.example(group[0]))
            has_target = group[0].target is not None
            if request.warm_up:
                dispatch.compile_all(runner, batch, call, has_target)
            items = np.arange(len(members) * padding.runs)
            for piece in dispatch.estimate(runner, batch, [call], items, has_target):
                for position, item in enumerate(piece.indices):
                    member, run = divmod(item, padding.runs)
                    index, first = members[member], run * padding.looks
                    if len(looks := np.flatnonzero(due[index, first : first + padding.looks])):
                        # Results are (item, call, look), or for a lone look (item, call).
                        at = (position, 0, looks) if padding.looks > 1 else (position, looks)
                        fields = _widened(piece.results, at, problems[index], padding)
                        words = _words(request.chosen, piece, at)
                        _enter(solved, (index, first + looks), fields | words)
                bar.update(len(piece.indices))


def _widened(results: Estimate, at: tuple, problem: Problem, padding: Padding) -> dict[str, Any]:
    """The fields (looks, ...) `at` one item's looks, on the user's channels."""
    given = {name: x for name in _FIELDS if (x := getattr(results, name)) is not None}
    fields = jax.tree.map(lambda field: field[at], given)
    columns = padding.columns(problem)
    fields["weights"] = problem.users_weights(fields["weights"][:, columns])
    if "steering" in fields:
        fields["steering"] = problem.users_steering(fields["steering"][:, columns])
    if "covariance" in fields:
        matrices = fields["covariance"][:, columns][..., columns]
        fields["covariance"] = problem.users_covariance(matrices)
    return fields


def _words(chosen: Chosen, piece: dispatch.Piece, at: tuple) -> dict[str, np.ndarray]:
    """The `method` that ran `at` one item's looks, and the `reason` for it."""
    results, words = piece.results, np.array([[chosen.name, chosen.reason]], object)
    if piece.choice is not None:
        found = jax.tree.map(lambda field: field[at[0]], piece.diagnosis)
        shares = results.share[at].round(2) if hasattr(results, "share") else [0]
        distinct, places = np.unique(shares, return_inverse=True)
        words = np.array([auto.explain(found, piece.choice, x) for x in distinct], object)[places]
    method, reason = words.T
    if chosen.call.method.native and results.shares is not None:  # Those of subspaces.
        reason = reason + [f"; {leading(shares)}" for shares in results.shares[at]]
    return {"method": method, "reason": reason}


def _enter(solved: Solution, cells: tuple, fields: dict[str, Any]) -> None:
    """Only a result shows which fields it has and which are complex, so the solution grows."""

    def blank(part: np.ndarray) -> np.ndarray:
        return np.full(solved["rho"].shape + part.shape[1:], np.nan, part.dtype)

    def entered(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        whole = whole.astype(np.promote_types(whole.dtype, part.dtype), copy=False)
        whole[cells] = part
        return whole

    wholes = {x: solved[x] if x in solved else jax.tree.map(blank, fields[x]) for x in fields}
    solved |= jax.tree.map(entered, wholes, fields)


def _pass_the_look(solved: Solution, index: int, problem: Problem) -> None:
    """Scale the weights of a user's function to wᴴs = 1, on which a `response` rests too."""
    weights, status = solved["weights"][index], solved["status"][index]
    looks = problem.users_steering(problem.steering)
    looks = solved["steering"][index] if "steering" in solved else looks
    with np.errstate(all="ignore"):
        weights /= abs(weights).max(-1, keepdims=True)
        weights /= np.vecdot(looks, weights)[:, None]
    status[~np.isfinite(weights).all(-1) & (status != Status.NO_SOLUTION)] = Status.NOT_FINITE


def _amend(solved: Solution, index: int, original: Problem, problem: Problem) -> None:
    """Add what the mending knows: its remarks, and the looks that it left without data."""
    if (trust := solved.get("trust")) is not None:
        for look in np.flatnonzero(np.isfinite(trust[index])):
            solved["reason"][index, look] += f"; it trusts the geometry {trust[index, look]:.0%}"
    if problem.remarks:
        solved["reason"][index] += "".join(f"; {remark}" for remark in problem.remarks)
    if problem.blind is not None and problem.basis is not None:
        blind, reached = problem.blind, problem.basis.any(1)
        solved["weights"][index, blind] = _delay_and_sum(original.steering[blind])
        solved["status"][index, ~original.steering[:, reached].any(1)] = Status.NO_DATA


def _fall_back(solved: Solution, index: int, without_data: Solution) -> None:
    """Where one weight dwarfs the rest, a method may find nothing to test on. That is no data."""
    failed = np.isin(solved["status"][index], (Status.NOT_FINITE, Status.NO_SOLUTION))
    _enter(solved, (index, failed), {name: x[0, failed] for name, x in without_data.items()})


def _delay_and_sum(steering: np.ndarray) -> np.ndarray:
    unit = steering / abs(steering).max(-1, keepdims=True)
    return unit / (steering.conj() * unit).real.sum(-1, keepdims=True)


def _without_data(problems: Sequence[Problem], request: Request) -> Solution:
    """What problems without data get."""
    weights = np.stack([one.users_weights(_delay_and_sum(one.steering)) for one in problems])
    shape, sensors, real = weights.shape[:2], weights.shape[2], weights.real.dtype
    solved = {
        "weights": weights,
        "rho": np.ones(shape, real),
        "steps": np.zeros(shape, np.int32),
        "residual": np.zeros(shape, real),
        "status": np.full(shape, Status.NO_DATA, np.int32),
        "method": np.full(shape, "none", object),
        "reason": np.full(shape, "there are too few nonzero snapshots", object),
    }
    if request.covariance:
        solved["covariance"] = np.zeros((*shape, sensors, sensors), problems[0].snapshots.dtype)
    if problems[0].sector is not None:
        solved["steering"] = np.stack([one.users_steering(one.steering) for one in problems])
    return solved
