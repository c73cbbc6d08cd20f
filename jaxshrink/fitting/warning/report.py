"""What the user is told once the work is done."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from jaxshrink.core.types import Status
from jaxshrink.estimators.signal.sighting import KEPT, NULLED
from jaxshrink.fitting.checking.inputs import Axes
from jaxshrink.fitting.near_the_look import Batch
from jaxshrink.fitting.solving.solve import Solution
from jaxshrink.fitting.warning import cancellation, symptoms
from jaxshrink.plumbing.notices import warn

_BLIND = "a steering vector lies where the data are empty, and gets delay-and-sum weights"
_ROUND_OFF_DB = 1e-9  # A floor of exactly 10·log10(N) can be met.
_STATUS_WARNINGS = {
    Status.NO_DATA: "silent or masked out, so the weights are delay-and-sum, with status NO_DATA",
    Status.MAX_STEPS: "the fixed point ran out of steps; the result is its last iterate",
    Status.NOT_FINITE: "the estimate is not finite, with status NOT_FINITE",
    Status.NO_SOLUTION: "the STE does not exist, with status NO_SOLUTION",
}


def report(solved: Solution, problems: Sequence, axes: Axes, more: Sequence[list[str]]) -> None:
    """Raise if nothing came of the fit, and otherwise warn of all that needs knowing.

    `more` has further warnings for each problem, or is empty.
    """
    status, weights = solved["status"], solved["weights"]
    if (status == Status.NO_DATA).all():
        raise ValueError(
            "there is nothing to fit: give at least 2 nonzero snapshots, more than block, "
            "and a steering vector that reaches a live channel"
        )
    if np.isin(status, (Status.NOT_FINITE, Status.NO_SOLUTION)).all():
        raise ValueError(
            "the estimate is not finite; try double precision, or another target. With a function "
            "of your own, check that its covariance is Hermitian, and that any cost is finite"
        )
    warnings = []
    for index, problem in enumerate(problems):
        texts = [text for code, text in _STATUS_WARNINGS.items() if code in status[index]]
        if problem is not None:
            texts = [*problem.warnings, *texts]
            if np.any(problem.blind):
                texts += [_BLIND]
            texts += more[index] if more else []
            if (problem.floor or 0) > 10 * np.log10(weights.shape[-1]) + _ROUND_OFF_DB:
                texts += ["the channels and constraints cannot reach min_white_noise_gain_db"]
        warnings.append(texts)
    announce(warnings, axes)


def of_main_lobe(
    solved: Solution,
    mended: Sequence,
    kept: np.ndarray | None,
    batch: Batch,
    masked: Callable[[], bool],
) -> list[list[str]]:
    """Each problem's warnings of a source in the main lobe, if the user did not say what it is.

    `mended` are the problems before their constraints. `kept` (P, K) is where `auto` kept such a
    source, and None if the method was not left to it.
    """
    if kept is None and (solved["method"] == "extract").any():
        return []
    # A floor and a sector are remedies for a cancelled signal, so their problems need no check.
    exposed = [one if one and one.floor is None and one.sector is None else None for one in mended]
    weights = solved["weights"] * (1 if kept is None else ~kept[..., None])
    ours = [one.our_weights(w) if one else w for one, w in zip(exposed, weights, strict=True)]
    text = cancellation.NAMED if kept is None else NULLED
    cancelled = cancellation.cancelling(exposed, ours, batch, named=kept is None)
    if cancelled.any() and masked():
        text, cancelled = cancellation.MASKED, cancellation.cancelling(exposed, ours, masked=True)
    keeps = [bool(one) and kept is not None and kept[at].any() for at, one in enumerate(exposed)]
    both = zip(keeps, cancelled, strict=True)
    return [[KEPT] * bool(keep) + [text] * bool(cancel) for keep, cancel in both]


def announce(warnings: Sequence[Sequence[str]], axes: Axes) -> None:
    """Give each problem's `warnings`, once for all the problems that share one."""
    sharing: dict[str, list[int]] = defaultdict(list)
    for index, texts in enumerate(warnings):
        for text in texts:
            sharing[text].append(index)
    offsets = np.reshape([symptoms.OFFSET in texts for texts in warnings], axes.data)
    if symptoms.expected_offsets(offsets):
        sharing.pop(symptoms.OFFSET, None)
    for text, members in sharing.items():
        first = axes.name(members[0])
        if len(members) == len(warnings):
            warn(text)
        elif len(members) == 1:
            warn(f"batch index {first}: {text}")
        else:
            warn(f"{len(members)} of the batch's {len(warnings)}, from index {first}: {text}")
