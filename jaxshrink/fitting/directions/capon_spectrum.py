"""`capon_spectrum`: the power that arrives from each direction."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxshrink.batching.runner import Job, Runner
from jaxshrink.core.arrays.labels import by_label
from jaxshrink.core.arrays.plain import as_numbers
from jaxshrink.core.devices import local_devices, memory_budget
from jaxshrink.core.precision import working_in
from jaxshrink.estimators.capon import capon_whitener
from jaxshrink.fitting.checking.covariances import check_count, stand_in_rows
from jaxshrink.fitting.checking.inputs import check_inputs
from jaxshrink.fitting.mending.steps import Mending, mend
from jaxshrink.fitting.solving.padding import Padding
from jaxshrink.fitting.warning import symptoms
from jaxshrink.fitting.warning.report import announce
from jaxshrink.plumbing.arguments import whole

# How far a uniform line's steering vectors may stray, as when its positions were read from text.
_UNEVEN_PHASE, _UNEVEN_GAIN = 1e-3, 1e-2


def capon_spectrum(
    snapshots: ArrayLike,
    steering: ArrayLike,
    subarray: int | None = None,
    *,
    count: int | None = None,
    mask: ArrayLike | None = None,
    remove_mean: bool = False,
    empty: str = "auto",
) -> np.ndarray:
    """The Capon powers 1/sᴴR⁻¹s, where R is the loaded covariance that best predicts unseen data.

    One loading serves all looks. It maximises the leave-one-out Gaussian likelihood, with a free
    scale, so unlike the loading of `fit` it has no reason to cancel a source. The data are checked
    and mended as in `fit`.

    Args:
        snapshots: (..., L, N), one snapshot a row; or with `count`, a covariance (..., N, N).
        steering: (..., K, N), one look a row.
        subarray: on a uniform line, average over all runs of this many sensors, forward and
            backward. That separates coherent echoes, at the resolution of the shorter array.
            A dead channel is then interpolated from the others.
        count: the number of independent snapshots that a covariance averages.
        mask: (..., L) booleans, True for the snapshots to keep, or their weights in [0, 1].
        remove_mean: subtract each channel's mean.
        empty: as for `fit`.

    Returns:
        (..., K) powers. A source with the response s and the power P at one sensor gives about P.

    >>> angles = np.arange(-90.0, 91)
    >>> power = js.capon_spectrum(snapshots, js.steering_vector(20, angles))
    >>> bool(30 <= angles[power.argmax()] <= 70)
    True
    """
    mending = Mending(remove_mean, empty, fewest=2 if subarray is None else 1, subarray=subarray)
    if count is not None:
        if mask is not None or remove_mean:
            raise ValueError("mask and remove_mean need snapshots, and count says there are none")
        count = check_count(count)
        covariance, steering = by_label(False, covariance=snapshots, steering=steering)
        snapshots = stand_in_rows(covariance, count, empty)
    looks_axis = as_numbers("steering", steering).ndim > 1
    layout: Any = {"count": count, "looks_axis": looks_axis, "fewest": mending.fewest}
    inputs = check_inputs(snapshots, steering, mask=mask, **layout)
    originals, shape = inputs.problems(), inputs.snapshots.shape[-2:]
    if subarray is not None:
        _check_subarray(subarray, inputs.steering)
        shape = subarray, subarray
    problems = [mend(problem, mending) for problem in originals]
    if not (live := [index for index, problem in enumerate(problems) if problem is not None]):
        raise ValueError("there is nothing to scan: give at least 2 nonzero snapshots")

    group: list[Any] = [problems[index] for index in live]
    padding = Padding.of(shape, 1, pad_rows=True)
    with working_in(group[0].double, "pass single-precision arrays to use the TPU"):
        batch = padding.batch(group, len(problems), covariance=True, record=False)
        task = _by_rows if count is None and subarray is None else _by_spectrum
        job = Job(task, None, batch.take, batch.layout)
        roots, scales = Runner(memory_budget(local_devices())).run(job, np.arange(len(group)))
    powers = np.zeros((len(problems), len(originals[0].steering)))
    for index, problem, root, scale in zip(live, group, roots, scales, strict=True):
        image = problem.steering @ root[padding.columns(problem)].conj()
        image = image.astype(np.result_type(image, float), copy=False)
        powers[index] = float(scale) ** 2 / np.vecdot(image, image).real
        if problem.blind is not None:
            powers[index, problem.blind] = 0

    vanishing = symptoms.vanishing_steering(inputs.steering)
    warnings = [
        [*problem.warnings, *(vanishing or symptoms.uneven_steering(problem.steering, power))]
        if problem
        else ["silent, so its powers are zero"]
        for problem, power in zip(problems, powers, strict=True)
    ]
    announce(warnings, inputs.axes)
    return inputs.axes.restore(powers)


def _by_rows(_: None, item: tuple) -> tuple:
    return capon_whitener(item[0], leave_one_out=True)


def _by_spectrum(_: None, item: tuple) -> tuple:
    return capon_whitener(item[0], leave_one_out=False)


def _check_subarray(subarray: Any, steering: np.ndarray) -> None:
    whole("subarray", subarray, 2, steering.shape[-1])
    unit = steering / abs(steering).max(-1, keepdims=True)
    steps = unit[..., 1:] * unit[..., :-1].conj()
    if abs(steps - steps[..., :1]).max() > _UNEVEN_PHASE or abs(steps).min() < 1 - _UNEVEN_GAIN:
        raise ValueError(
            "subarray needs a uniform line with its sensors in order, on which each steering "
            "vector advances by one phase from sensor to sensor; these do not"
        )
