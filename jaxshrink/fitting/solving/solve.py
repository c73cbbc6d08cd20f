"""From mended problems to the fields of a fit, on all of the user's channels."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshrink.batching import dispatch
from jaxshrink.batching.runner import Runner
from jaxshrink.core.devices import local_devices, memory_budget
from jaxshrink.core.types import Curve, Estimate, Status
from jaxshrink.estimators.space_time import leading
from jaxshrink.fitting.problem import Problem
from jaxshrink.fitting.solving.padding import Padding
from jaxshrink.methods import auto
from jaxshrink.methods.method import Call
from jaxshrink.methods.options import Chosen
from jaxshrink.plumbing.progress import progress_bar, show_compiling

_QUIET_SECONDS = 3.0  # A fit that ends sooner shows no bar.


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
        if call.method.native and call.pads:
            return Padding.of(self.shape, looks, call.pads)
        count = self.shape[0] if call.pads else len(problem.snapshots)
        return Padding.of((count, problem.sensors), looks, call.pads)


class Solution(NamedTuple):
    """The `fields` of an `Estimate`, `method` and `reason`, each of shape (P, K, ...)."""

    fields: Any
    method: np.ndarray
    reason: np.ndarray


def solve(
    originals: Sequence[Problem],
    problems: Sequence[Problem | None],
    request: Request,
    kept: np.ndarray | None = None,
) -> Solution:
    """Estimate each of `problems`. One that is None gets its original's delay-and-sum weights.

    `kept` (P, K) marks the looks at which `auto` keeps a signal, if it looked for one.
    """
    if kept is None or not (kept.any() or request.warm_up):
        return _solve(originals, problems, request)
    call = auto.keeping(request.call(None), originals[0].averaged is not None)
    keeping = request._replace(chosen=Chosen(call, "extract", auto.SIGHTED, call.options))
    both = []
    for asked, looks in (request, ~kept), (keeping, kept):
        runs = looks | request.warm_up  # To warm up, both methods run on everything.
        chosen = [one if run.any() else None for one, run in zip(problems, runs, strict=True)]
        both.append(_solve(originals, chosen, asked))
    if not kept.any():
        return both[0]
    plain, spared = (_with_room_for(a, b.fields) for a, b in (both, both[::-1]))
    return jax.tree.map(lambda own, other: np.where(kept.T, own.T, other.T).T, spared, plain)


def _solve(
    originals: Sequence[Problem], problems: Sequence[Problem | None], request: Request
) -> Solution:
    pairs = list(zip(originals, problems, strict=True))
    solved = _without_data([one if fitted else one.constrained() for one, fitted in pairs], request)
    groups: dict[tuple, list[int]] = defaultdict(list)  # Lost channels move the floor.
    for index, problem in enumerate(problems):
        if problem is not None:
            groups[problem.floor, request.padding(problem)].append(index)
    has_target = originals[0].target is not None
    total = sum(len(members) * padding.runs for (_, padding), members in groups.items())
    settings: Any = {"delay": _QUIET_SECONDS, "leave": False, "miniters": 0}
    with progress_bar(total, "fit", "problem", show=request.progress, **settings) as bar:
        runner = Runner(memory_budget(local_devices()[:1]), partial(show_compiling, bar))
        for (floor, padding), members in groups.items():
            group: list[Any] = [problems[index] for index in members]
            batch = padding.batch(group, len(problems), request.covariance, request.record)
            call = request.call(floor).fitted_to(padding.example(group[0]))
            if request.warm_up:
                dispatch.compile_all(runner, batch, call, has_target)
            items = np.arange(len(members) * padding.runs)
            for piece in dispatch.estimate(runner, batch, [call], items, has_target):
                for position, item in enumerate(piece.indices):
                    member, run = divmod(item, padding.runs)
                    cells = members[member], slice(run * padding.looks, (run + 1) * padding.looks)
                    fields = _widened(piece.results, position, group[member], padding)
                    solved = _with_room_for(solved, fields)
                    _enter(solved, cells, fields)
                    solved.method[cells] = request.chosen.name
                    solved.reason[cells] = request.chosen.reason
                    if piece.choice is not None:
                        _tell(solved, cells, piece, position)
                    if call.method.native and fields.shares is not None:  # Those of subspaces.
                        words = [f"; {leading(shares)}" for shares in solved.fields.shares[cells]]
                        solved.reason[cells] += words
                bar.update(len(piece.indices))
    for index, (original, problem) in enumerate(pairs):
        if problem is not None:
            if not (request.chosen.call.method.native and request.chosen.call.pads):
                _pass_the_look(solved.fields, index, problem)
            _amend(solved, index, original, problem)
            if problem.length < request.fewest:
                _fall_back(solved, index, _without_data([original.constrained()], request))
    return solved


def _pass_the_look(fields: Any, index: int, problem: Problem) -> None:
    """Scale the weights of a user's function to wᴴs = 1, on which a `response` rests too."""
    looks = problem.users_steering(problem.steering)
    looks = looks if fields.steering is None else fields.steering[index]
    with np.errstate(all="ignore"):
        weights = fields.weights[index] / abs(fields.weights[index]).max(-1, keepdims=True)
        fields.weights[index] = weights / np.vecdot(looks, weights)[:, None]
    failed = ~np.isfinite(fields.weights[index]).all(-1)
    fields.status[index, failed & (fields.status[index] != Status.NO_SOLUTION)] = Status.NOT_FINITE


def _amend(solved: Solution, index: int, original: Problem, problem: Problem) -> None:
    """Add what the mending knows: its remarks, and the looks that it left without data."""
    if (trust := solved.fields.trust) is not None:
        for look in np.flatnonzero(np.isfinite(trust[index])):
            solved.reason[index, look] += f"; it trusts the geometry {trust[index, look]:.0%}"
    if problem.remarks:
        solved.reason[index] += "".join(f"; {remark}" for remark in problem.remarks)
    if problem.blind is not None and problem.basis is not None:
        blind, reached = problem.blind, problem.basis.any(1)
        solved.fields.weights[index, blind] = delay_and_sum(original.steering[blind])
        solved.fields.status[index, ~original.steering[:, reached].any(1)] = Status.NO_DATA


def _fall_back(solved: Solution, index: int, without_data: Solution) -> None:
    """Where one weight dwarfs the rest, a method may find nothing to test on. That is no data."""
    failed = np.isin(solved.fields.status[index], (Status.NOT_FINITE, Status.NO_SOLUTION))
    own, plain = (
        jax.tree.leaves(one._replace(fields=replace(one.fields, curve=None, shares=None)))
        for one in (solved, without_data)
    )
    for whole, part in zip(own, plain, strict=True):
        whole[index, failed] = part[0, failed]


def delay_and_sum(steering: np.ndarray) -> np.ndarray:
    unit = steering / abs(steering).max(-1, keepdims=True)
    return unit / (steering.conj() * unit).real.sum(-1, keepdims=True)


def _without_data(problems: Sequence[Problem], request: Request) -> Solution:
    """What problems without data get."""
    weights = np.stack([one.users_weights(delay_and_sum(one.steering)) for one in problems])
    shape, sensors, real = weights.shape[:2], weights.shape[2], weights.real.dtype
    first = problems[0]
    given = [first.snapshots, first.target, first.nulls, first.manifold]
    if first.manifold is not None or not request.chosen.call.method.keeps_real:
        given.append(first.steering)
    matrix = np.result_type(*(array for array in given if array is not None))
    blank: Any = np.empty((*shape, 0), real)  # It grows to fit.
    fields: dict[str, Any] = {
        "weights": weights.astype(np.result_type(matrix, weights)),
        "covariance": np.zeros((*shape, sensors, sensors), matrix) if request.covariance else None,
        "rho": np.ones(shape, real),
        "steps": np.zeros(shape, np.int32),
        "residual": np.zeros(shape, real),
        "status": np.full(shape, Status.NO_DATA, np.int32),
        "curve": Curve(blank, blank) if request.record else None,
        "trust": None if first.manifold is None else np.full(shape, np.nan, real),
    }
    if first.sector is not None:
        looks = np.stack([one.users_steering(one.steering) for one in problems])
        fields["steering"] = looks.astype(fields["weights"].dtype)
    reason = np.full(shape, "there are too few nonzero snapshots", object)
    return Solution(Estimate(**fields), np.full(shape, "none", object), reason)


def _widened(results: Any, position: int, problem: Problem, padding: Padding) -> Estimate:
    """One item's fields (looks, ...) on the user's channels."""
    at = (position, 0) if padding.looks > 1 else position  # A lone look has no axis of its own.
    fields = jax.tree.map(lambda field: field[at], replace(results, share=None))
    columns = padding.columns(problem) if problem.sensors < padding.sensors else slice(None)
    wide = {"weights": problem.users_weights(fields.weights[:, columns])}
    if fields.steering is not None:
        wide["steering"] = problem.users_steering(fields.steering[:, columns])
    if fields.covariance is not None:
        wide["covariance"] = problem.users_covariance(fields.covariance[:, columns][..., columns])
    return replace(fields, **wide)


def _with_room_for(solved: Solution, fields: Any) -> Solution:
    """Only a result shows how many shares it has, and how long its curve is."""
    whole, curve, rho = solved.fields.curve, fields.curve, solved.fields.rho
    if fields.shares is not None and solved.fields.shares is None:
        shares = np.full((*rho.shape, fields.shares.shape[-1]), np.nan, rho.dtype)
        solved = solved._replace(fields=replace(solved.fields, shares=shares))
    if curve is None or whole is None or (more := curve.rho.shape[-1] - whole.rho.shape[-1]) <= 0:
        return solved
    widths = (0, 0), (0, 0), (0, more)
    wider = jax.tree.map(lambda part: np.pad(part, widths, constant_values=np.nan), whole)
    return solved._replace(fields=replace(solved.fields, curve=wider))


def _enter(solved: Solution, cells: tuple[int, slice], fields: Any) -> None:
    for whole, part in zip(jax.tree.leaves(solved.fields), jax.tree.leaves(fields), strict=True):
        place = whole[cells][..., : part.shape[-1]] if part.ndim > 1 else whole[cells]
        place[...] = part[: len(place)]


def _tell(solved: Solution, cells: tuple[int, slice], piece: dispatch.Piece, position: int) -> None:
    """Enter the method that `auto` chose for each look of one item, and why."""
    assert piece.choice is not None and piece.diagnosis is not None
    found = jax.tree.map(lambda field: field[position], piece.diagnosis)
    shares = piece.results.share[position].ravel()[: len(solved.method[cells])].round(2)
    for share in np.unique(shares):
        method, reason = auto.explain(found, piece.choice, share)
        solved.method[cells][shares == share] = method
        solved.reason[cells][shares == share] = reason
