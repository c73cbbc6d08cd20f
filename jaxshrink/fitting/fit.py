"""`fit` and `fit_covariance`: the checked way from a recording to weights."""

import copy
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxshrink.core.arrays.labels import by_label
from jaxshrink.core.rows import Block
from jaxshrink.fitting.checking.covariances import check_count, stand_in_rows
from jaxshrink.fitting.checking.inputs import Axes, Inputs, check_inputs
from jaxshrink.fitting.checking.options import check_options
from jaxshrink.fitting.mending.steps import Mending, mend
from jaxshrink.fitting.near_the_look import Batch, leaves_signal_out, with_signal
from jaxshrink.fitting.problem import Problem
from jaxshrink.fitting.result import Deferred, Fit
from jaxshrink.fitting.solving.solve import Request, solve
from jaxshrink.fitting.warning.report import of_main_lobe, report
from jaxshrink.fitting.warning.symptoms import are_covariances, vanishing_steering
from jaxshrink.methods import auto
from jaxshrink.plumbing.notices import warn

_EAGER_NUMBERS = 2**22  # Covariances larger than this wait until they are read.
_SAME_WEIGHTS = 1e-4  # Of the largest: what two programs may differ by in single precision.


def fit(
    snapshots: ArrayLike,
    steering: ArrayLike,
    method: str | Callable[..., Any] = "auto",
    target: ArrayLike | None = None,
    block: Block = None,
    persymmetric: bool = False,
    min_white_noise_gain_db: float | None = None,
    *,
    pulses: int | None = None,
    record: bool = False,
    mask: ArrayLike | None = None,
    remove_mean: bool = False,
    constraints: ArrayLike | None = None,
    response: ArrayLike | None = None,
    manifold: ArrayLike | None = None,
    sector: ArrayLike | None = None,
    signal: bool | None = None,
    empty: str = "auto",
    progress: bool = True,
    warm_up: bool = False,
    **options: Any,
) -> Fit:
    """MVDR weights from data, with every input checked.

    Leading axes broadcast as in NumPy, and look directions on the same snapshots share one
    decomposition. It computes in double precision, whatever JAX's setting and the arrays'
    own. Snapshots of zeros are dropped. It mends dead and repeated channels, removed components
    and mixed units, and warns of a DC offset or a strong source in the main lobe. Arrays of pandas
    and xarray are matched by their labels, and the weights follow the snapshots' order.

    Args:
        snapshots: (..., L, N), one snapshot a row. Rows with masked values are left out.
        steering: (..., N).
        method: "auto" chooses from the data; or name one, such as "s2cm-cv" or "ste-cv2"; or give
            your own function, as for `js.sweep`. It gets the snapshots and channels that are left
            after mending, and its weights are scaled to wᴴs = 1. If it returns bare weights, the
            result's covariance and rho are NaN.
        target: (..., N, N) positive definite, to shrink towards. The default is a multiple of I.
        block: cross-validate on runs of this many snapshots, for correlated data.
        persymmetric: average forward and backward, for a symmetric array.
        min_white_noise_gain_db: a floor on 10·log10(1/‖w‖²) for ‖s‖² = N. A dB or so below
            10·log10(N) makes any method robust to errors in s, at the price of shallower nulls.
        pulses: for a radar's snapshots, each a matrix (pulses, elements), flattened. "auto" then
            runs "stap-cv", takes them to hold no target, and names the leading subspace.
        record: fill in `.curve`, (..., 32) or as long as a `grid` of your own. It is NaN where the
            method has no cost to search.
        mask: (..., L) booleans, True for the snapshots to keep, or their weights in [0, 1]. Rows at
            False or 0 may hold anything. Give weights here, and do not scale the rows by them.
        remove_mean: subtract each channel's mean over the kept snapshots, with their weights.
        constraints: (..., K, N) vectors cₖ, for which the weights also meet wᴴcₖ = `response`ₖ.
        response: (K,). The default is zeros, which makes each constraint a null.
        manifold: (..., G, N) the array's responses, one direction a row. With it "auto" runs
            "learned" or "manifold-cv", and `.trust` and `.reason` say how far it was trusted.
        sector: (..., G) booleans, the manifold's rows where the wanted signal may be, if it is in
            the snapshots. "auto" then runs "extract", whose weights pass the refined vector in the
            result's `.steering`.
        signal: whether the wanted signal is in the snapshots. With True "auto" runs "extract",
            which keeps it. With None it does so where it finds a strong source within 1 dB of the
            beam's peak, and warns. False promises that there is none, as does a `mask` that picks
            out the interference.
        empty: how to read directions without any power: as "removed" from the data and the signal
            alike, or as left free by "sources" without noise. "auto" decides, and says how.
        progress: show a progress bar if the fit takes more than a few seconds.
        warm_up: compile now for any data of this shape, so that no later block of a stream has to
            wait for `auto` to compile a method that it had not needed before.
        options: any other keyword of the method's function, such as `loading` and `noise_power`
            for "fixed", `rank` for "dmr", `model` for "learned" or `uncertainty` for
            "robust-capon".

    Returns:
        An `Estimate` of NumPy arrays, weights (..., N) and covariance (..., N, N) among them. It
        also has `.method`, the one used, and `.reason`.

    Raises:
        ValueError: for bad input, with the cause and the remedy.

    >>> result = js.fit(snapshots, js.steering_vector(20, [-10.0, 0.0, 10.0]))
    >>> result.weights.shape, str(result.method[0])
    ((3, 20), 'learned')
    """
    arrays: dict = {"target": target, "mask": mask, "manifold": manifold, "sector": sector}
    inputs = check_inputs(snapshots, steering, **arrays, constraints=constraints, response=response)
    if mask is None and are_covariances(inputs.snapshots):
        raise ValueError(
            "the snapshots form a Hermitian matrix, as a covariance does; give it with its count "
            "of snapshots to js.fit_covariance, or pass a mask of all True if they are snapshots"
        )
    options |= {"block": block, "pulses": pulses, "signal": signal, "persymmetric": persymmetric}
    options["min_white_noise_gain_db"] = min_white_noise_gain_db
    chosen, shape = check_options(method, inputs, options), inputs.snapshots.shape[-2:]
    request = Request(chosen, shape, record, progress=progress, warm_up=warm_up)
    masked = cache(partial(leaves_signal_out, snapshots, steering, mask))
    return _fit(inputs, request, signal, empty, remove_mean, masked)


def fit_covariance(
    covariance: ArrayLike,
    steering: ArrayLike,
    count: int,
    method: str = "auto",
    target: ArrayLike | None = None,
    *,
    persymmetric: bool = False,
    min_white_noise_gain_db: float | None = None,
    record: bool = False,
    constraints: ArrayLike | None = None,
    response: ArrayLike | None = None,
    signal: bool | None = None,
    empty: str = "auto",
    progress: bool = True,
    **options: Any,
) -> Fit:
    """`fit` for a sample covariance whose snapshots are gone, as from a correlator.

    Args:
        covariance: (..., N, N) S = Σ yyᴴ/L, which is `snapshots.T @ snapshots.conj() / L`.
        steering: (..., N).
        count: L, the number of independent snapshots in S: about bandwidth × integration time.
        method: one that needs only S and L: "s2cm-ae", "learned", "gull-mackay", "qis", "spiked",
            "dmr", "eigenspace", "robust-capon", "oas", "rblw", "smi", "fixed" or "cmt". "auto"
            takes the first, since S cannot show whether the data suit any other.
        target: (..., N, N) positive definite, to shrink towards.
        persymmetric: average forward and backward, for a symmetric array.
        min_white_noise_gain_db: a floor on the white noise gain, as for `fit`.
        record: fill in `.curve` (..., 32).
        constraints: (..., K, N) vectors cₖ, for which the weights also meet wᴴcₖ = `response`ₖ.
        response: (K,). The default is zeros, which makes each constraint a null.
        signal: as for `fit`. To keep a signal, "auto" runs the first stage of "extract".
        empty: how to read directions without any power, as for `fit`.
        progress: show a progress bar if the fit takes more than a few seconds.
        options: any other keyword of the method's function, as for `fit`.

    Returns:
        The same as `fit`.

    >>> sample = snapshots.T @ snapshots.conj() / 40
    >>> js.fit_covariance(sample, steering, 40).method
    's2cm-ae'
    """
    count = check_count(count)
    arrays: dict[str, Any] = {"covariance": covariance, "steering": steering, "target": target}
    arrays |= {"constraints": constraints, "response": response}
    arrays = dict(zip(arrays, by_label(**arrays), strict=True))
    rows = stand_in_rows(arrays.pop("covariance"), count, empty)
    if rows.shape[-2] > count:
        raise ValueError(
            f"the covariance has a rank above count = {count}, so it averages more snapshots than "
            "that, or has been regularised; give the sample covariance and its own count"
        )
    inputs = check_inputs(rows, **arrays, count=count)
    options |= {"signal": signal, "persymmetric": persymmetric}
    options["min_white_noise_gain_db"] = min_white_noise_gain_db
    chosen = check_options(method, inputs, options)
    return _fit(inputs, Request(chosen, rows.shape[-2:], record, progress=progress), signal, empty)


def _fit(
    inputs: Inputs,
    request: Request,
    signal: bool | None,
    empty: str,
    remove_mean: bool = False,
    masked: Callable[[], bool] = bool,
) -> Fit:
    """`masked` tells whether the mask picks out the interference, which takes some work."""
    axes, options = inputs.axes, request.chosen.options
    mending = Mending(remove_mean, empty, "persymmetric" in options, request.fewest)
    for text in vanishing_steering(inputs.steering):
        warn(text)
    originals = inputs.problems(options.get("min_white_noise_gain_db"))
    mended = [mend(problem, mending) for problem in originals]
    batch = Batch(axes.data, np.broadcast_shapes(inputs.steering.shape[:-1], (1,) * len(axes.data)))
    kept = None
    if auto.looks_for_signal(request.chosen.call):
        kept, mended = with_signal(mended, len(originals[0].steering), batch, masked)
    if mending.persymmetric and inputs.nulls is not None:
        mended, request = [problem and _mirrored(problem) for problem in mended], _paired(request)
    problems = [problem and problem.constrained() for problem in mended]
    if options.keys() & {"pulses", "targets"}:  # These describe the user's own channels.
        problems = [problem and problem.on_all_channels() for problem in problems]
    work = partial(solve, originals, problems, has_signal=kept)

    numbers = math.prod(axes.batch) * request.shape[1] ** 2
    eager = numbers <= max(_EAGER_NUMBERS, inputs.snapshots.size)
    solved = work(request._replace(covariance=eager))
    unsure = signal is None and "pulses" not in options
    told = of_main_lobe(solved, mended, kept, batch, masked) if unsure else []
    report(solved, problems, axes, told)
    fields = jax.tree.map(axes.restore, solved)
    fields["weights"] = inputs.as_given(fields["weights"])
    if not eager:  # The copy keeps the result from changing if the user reuses their arrays.
        earlier = copy.deepcopy((work, request, solved["weights"]))
        fields["covariance"] = Deferred(_covariance, *earlier, axes)
    for name in "method", "reason":
        fields[name] = fields[name].astype(str) if axes.batch else fields[name].item()
    return Fit(**fields)


def _covariance(work: Callable, request: Request, weights: np.ndarray, axes: Axes) -> np.ndarray:
    """That of the `weights` found earlier. A user's method may have been edited since."""
    fields = work(request)
    size = np.nanmax(abs(weights), initial=0)
    same = np.allclose(fields["weights"], weights, 0, _SAME_WEIGHTS * size, equal_nan=True)
    if not (same or request.chosen.call.is_ours or np.isnan(fields["covariance"]).all()):
        raise ValueError(
            "this fit's covariances are large, and so were left until they are read, but its "
            "method gives other weights now; fit again, and read .covariance before any edit"
        )
    return axes.restore(fields["covariance"])


def _mirrored(problem: Problem) -> Problem:
    """Constraints break the array's symmetry, so the mirror images must be added before them."""
    rows = problem.snapshots
    pairs = np.stack([rows, rows[:, ::-1].conj()], axis=1).reshape(-1, problem.sensors)
    weights = None if problem.weights is None else np.repeat(problem.weights, 2)
    averaged = problem.averaged and 2 * problem.averaged
    return problem._replace(snapshots=pairs, weights=weights, paired=True, averaged=averaged)


def _paired(request: Request) -> Request:
    """The request for `_mirrored` problems, in which a snapshot leaves with its image."""
    options = request.chosen.options | {"persymmetric": False}
    if (method := request.chosen.call.method).native and method.takes("block"):
        options["block"] = tuple(2 * int(length) for length in np.ravel(options.get("block", 1)))
    count, sensors = request.shape
    chosen = request.chosen._replace(options=options)
    return request._replace(chosen=chosen, shape=(2 * count, sensors))
