"""`fit`: the checked way from a recording to weights."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxshrink.core.precision import double_precision
from jaxshrink.core.problem import Block
from jaxshrink.core.types import Curve, Estimate, Status
from jaxshrink.estimators import auto
from jaxshrink.estimators.learned.model import Model
from jaxshrink.estimators.table import METHODS
from jaxshrink.fitting.batching import Axes, Problems, diagnose_all, estimate_all
from jaxshrink.fitting.channels import Defects, find_defects, floor_in_subspace, widen
from jaxshrink.fitting.checks import check_inputs, check_options
from jaxshrink.tuning.loading import GRID_POINTS

_FIELDS = ("weights", "covariance", "rho", "steps", "residual", "status")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fit(Estimate):
    """An `Estimate` of NumPy arrays, with the `method` used and the `reason` for it.

    The two are strings, or arrays of strings with the batch's shape.
    """

    method: Any = field(default="", metadata={"static": True})
    reason: Any = field(default="", metadata={"static": True})


def fit(
    snapshots: ArrayLike,
    steering: ArrayLike,
    method: str = "auto",
    target: ArrayLike | None = None,
    block: Block = None,
    persymmetric: bool = False,
    min_white_noise_gain_db: float | None = None,
    *,
    loading: float | None = None,
    model: Model | None = None,
    record: bool = False,
) -> Fit:
    """MVDR weights from data, with every input checked.

    Leading axes broadcast as in NumPy, and look directions on the same snapshots share one
    decomposition. It computes in double precision, whatever JAX's setting, unless every input is
    single. Snapshots of zeros are dropped. Dead channels get zero weight; they, repeated channels,
    an average reference and the silent problems of a batch each get a warning.

    Args:
        snapshots: (..., L, N), one snapshot a row. Nothing is centred.
        steering: (..., N).
        method: "auto" chooses from the data; or name one, such as "s2cm-cv" or "ste-cv2".
        target: (..., N, N) positive definite, to shrink towards. The default is a multiple of I.
        block: cross-validate on runs of this many snapshots, for correlated data.
        persymmetric: average forward and backward, for a symmetric array.
        min_white_noise_gain_db: a floor on 10·log10(1/‖w‖²) for ‖s‖² = N. Set it a dB or so below
            10·log10(N) whenever the wanted signal may be in the snapshots.
        loading: for the method "fixed", as a multiple of the target.
        model: for the method "learned".
        record: fill in `.curve` (..., 32), which is NaN where the method has no cost to search.

    Returns:
        An `Estimate` of NumPy arrays, weights (..., N) and covariance (..., N, N) among them. It
        also has `.method`, the one used, and `.reason`.

    Raises:
        ValueError: for bad input, with the cause and the remedy.

    >>> result = js.fit(snapshots, js.steering_vector(20, [-10.0, 0.0, 10.0]))
    >>> result.weights.shape, str(result.method[0])
    ((3, 20), 'learned')
    """
    inputs = check_inputs(snapshots, steering, target)
    options: dict[str, Any] = {"block": block, "loading": loading, "model": model}
    options |= {"min_white_noise_gain_db": min_white_noise_gain_db}
    options = {name: value for name, value in options.items() if value is not None}
    options["persymmetric"] = bool(persymmetric)
    check_options(method, inputs, options)

    axes = Axes.of(inputs)
    problems = axes.flatten(inputs)
    result = _delay_and_sum(problems)
    notes: dict[str, list[int]] = defaultdict(list)
    with double_precision(inputs.steering.real.dtype == np.float64):
        for (defects, count), members in _alike(problems, options).items():
            for note in _fit_alike(
                result, problems, members, defects, count, method, options, record
            ):
                notes[note] += members
    _report(result["status"], notes, axes)

    fields: dict[str, Any] = {name: axes.restore(array) for name, array in result.items()}
    curve = Curve(fields.pop("curve_rho"), fields.pop("curve_cost"))
    for name in ("method", "reason"):
        fields[name] = fields[name].astype(str) if axes.batch else fields[name].item()
    return Fit(**fields, curve=curve if record else None)


def _delay_and_sum(problems: Problems) -> dict[str, np.ndarray]:
    """The result's fields (P, K, ...), set to what a problem without data gets."""
    data, steering, target = problems
    shape, sensors, real = steering.shape[:2], steering.shape[2], steering.real.dtype
    matrix = np.result_type(data, real if target is None else target)
    unit = steering / abs(steering).max(-1, keepdims=True)
    weights = unit / (steering.conj() * unit).real.sum(-1, keepdims=True)
    return {
        "weights": weights.astype(np.result_type(matrix, steering)),
        "covariance": np.zeros((*shape, sensors, sensors), matrix),
        "rho": np.ones(shape, real),
        "steps": np.zeros(shape, np.int32),
        "residual": np.zeros(shape, real),
        "status": np.full(shape, Status.NO_DATA, np.int32),
        "curve_rho": np.full((*shape, GRID_POINTS), np.nan, real),
        "curve_cost": np.full((*shape, GRID_POINTS), np.nan, real),
        "method": np.full(shape, "none", object),
        "reason": np.full(shape, "there are too few nonzero snapshots", object),
    }


def _alike(problems: Problems, options: dict[str, Any]) -> dict[tuple[Defects, int], list[int]]:
    """The problems that have enough data, grouped by defects and count of nonzero snapshots."""
    groups = defaultdict(list)
    for index in range(len(problems.snapshots)):
        data, _, target = problems.take(index)
        live = data.any(1)
        if live.sum() > np.max(options.get("block", 1)):
            defects = find_defects(
                data if live.all() else data[live], target, options["persymmetric"]
            )
            if len(defects.dead) < data.shape[1]:
                groups[defects, int(live.sum())].append(index)
    return groups


def _fit_alike(
    result: dict[str, np.ndarray],
    problems: Problems,
    members: list[int],
    defects: Defects,
    count: int,
    method: str,
    options: dict[str, Any],
    record: bool,
) -> list[str]:
    """Fill `result` for one group of `_alike`, and return its warnings."""
    group = problems if len(members) == len(problems.snapshots) else problems.take(members)
    data, steering, target = group
    notes, sensors = defects.notes(), data.shape[2]
    if count < data.shape[1]:
        data = data[data.any(2)].reshape(len(members), count, sensors)
    seen = np.ones(steering.shape[:2], bool)
    if (basis := defects.basis(sensors)) is not None:
        basis = basis.astype(steering.real.dtype)
        data, steering = data @ basis, steering @ basis
        target = None if target is None else basis.T @ target @ basis
        seen = abs(steering).max(2) > 1e-4 * abs(group.steering).max(2)
        steering = np.where(seen[..., None], steering, 1)
        if (floor := options.get("min_white_noise_gain_db")) is not None:
            options, short = floor_in_subspace(floor, options, group.steering, steering, seen)
            notes += ["the channels left cannot reach min_white_noise_gain_db"] * short
    reduced = Problems(data, steering, target)

    rows = np.array(members)
    for (name, block), (which, reasons) in _choices(method, reduced, options).items():
        chosen = options | ({} if block is None else {"block": block})
        chosen |= {"record": True} if record and METHODS[name].takes("record") else {}
        estimate = estimate_all(name, reduced if which.all() else reduced.take(which), chosen)
        fields = {key: getattr(estimate, key) for key in _FIELDS}
        if estimate.curve is not None:
            fields |= {"curve_rho": estimate.curve.rho, "curve_cost": estimate.curve.cost}
        if basis is not None:
            fields |= widen(estimate, basis, seen[which], result["weights"][rows[which]])
        for key, value in (fields | {"method": name, "reason": np.array(reasons)[:, None]}).items():
            result[key][rows[which]] = value
    if not seen.all():
        notes.append(
            "a steering vector lies where the data are empty, and gets delay-and-sum weights"
        )
        on_dead = ~np.delete(group.steering, defects.dead, axis=2).any(2)
        result["status"][rows] = np.where(on_dead, Status.NO_DATA, result["status"][rows])
    return notes


def _choices(
    method: str, problems: Problems, options: dict[str, Any]
) -> dict[tuple[str, Block], tuple[np.ndarray, list[str]]]:
    """For each (method, block) to run: which of the problems take it, and why."""
    total = len(problems.snapshots)
    if method != "auto":
        return {(method, None): (np.ones(total, bool), ["as asked"] * total)}
    # Choosing here, not inside `auto.auto`, compiles only the methods that are needed.
    given = problems.target is not None, options.get("block"), options["persymmetric"]
    candidates = auto.candidates(problems.snapshots.shape[1:], *given)
    found = jax.device_get(diagnose_all(problems))
    picks = [candidates[index] for index in np.asarray(found.choice)]
    reasons = np.array(
        [
            auto.explain(auto.Diagnosis(*one), *pick)
            for *one, pick in zip(*found, picks, strict=True)
        ]
    )
    masks = {pick: np.array([other == pick for other in picks]) for pick in set(picks)}
    return {pick: (mask, reasons[mask].tolist()) for pick, mask in masks.items()}


def _report(status: np.ndarray, notes: dict[str, list[int]], axes: Axes) -> None:
    """Raise if nothing came of the fit, and otherwise warn of all that needs knowing."""
    if (status == Status.NO_DATA).all():
        raise ValueError(
            "there is nothing to fit: give at least 2 nonzero snapshots, more than block, "
            "and a steering vector that reaches a live channel"
        )
    if np.isin(status, (Status.NOT_FINITE, Status.NO_SOLUTION)).all():
        raise ValueError("the estimate is not finite; try double precision, or another target")
    for code, note in {
        Status.NO_DATA: "silent, so the weights are delay-and-sum, with status NO_DATA",
        Status.MAX_STEPS: "the fixed point ran out of steps; the result is its last iterate",
        Status.NOT_FINITE: "the estimate is not finite, with status NOT_FINITE",
        Status.NO_SOLUTION: "the STE does not exist, with status NO_SOLUTION",
    }.items():
        if (status == code).any():
            notes[note] = np.flatnonzero((status == code).any(1)).tolist()
    for note, members in notes.items():
        names = ", ".join(map(axes.name, sorted(members)[:8]))
        more = f" and {len(members) - 8} more" if len(members) > 8 else ""
        warnings.warn(
            f"batch index {names}{more}: {note}" if len(status) > 1 else note, stacklevel=3
        )
