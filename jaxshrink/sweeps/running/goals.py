"""How many trials each point needs, in a sweep that runs until it is precise.

The errors are judged only at fixed counts, and on exactly that many trials. So where a point stops
does not depend on the batches, the devices, a restart, or on what else its folder holds.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxshrink.plumbing.notices import warn
from jaxshrink.sweeps.asking.spec import Spec
from jaxshrink.sweeps.folder.ledger import Ledger
from jaxshrink.sweeps.reading import averages, words
from jaxshrink.sweeps.running import hosts
from jaxshrink.sweeps.running.planning import check_room
from jaxshrink.sweeps.trials import Outcome

# An error from few trials is too small if a few bad ones carry the mean. With half as many, two
# errors cover the truth in 82% of runs of a method that fails one trial in fifty, and not in 92%.
_FEWEST = 128
_FAR = 1.6  # So many times the goal takes over twice the trials, so the counts between are skipped.

Error = Callable[[int, Outcome], float]
"""From a point and its trials (method, trial, look) to the largest of their errors."""


def loss_error(point: int, trials: Outcome) -> float:
    """The summary's `stderr_db`, but at least what failures that have not yet shown could hide.

    Those are under 3/n of all trials with a confidence of 95%, which is two standard errors.
    """
    loss = averages.counted(trials.loss.astype(float), trials.status)
    means, errors = averages.mean_and_error(loss.mT, trials.segment.mT)
    relative = errors[means > 0] / means[means > 0]  # A method that always fails has no error.
    return averages.DB * relative.max(initial=1.5 / loss.shape[1])


class Goals(NamedTuple):
    """The `errors` that a spec's `until` names, and the points that were left `short` of them."""

    spec: Spec
    errors: Mapping[str, Error]
    short: dict[int, float]

    def advance(self, ledger: Ledger, point: int) -> None:
        """Raise the point's wanted trials, until it lacks some of them or is precise."""
        while self.spec.until and not ledger.lacking(point).any():
            count = int(ledger.wanted[point])
            excess = self._excess(ledger, point, count) if count else np.inf
            if excess <= 1:
                return
            if count == self.spec.trials:
                self.short[point] = excess
                return
            octave = 1 << count.bit_length() >> 1
            step = octave if count == octave and excess > _FAR else octave // 4
            ledger.wanted[point] = count = min(max(count + step, _FEWEST), self.spec.trials)
            check_room(self.spec, count)
            ledger.make_room(count)

    def _excess(self, ledger: Ledger, point: int, count: int) -> float:
        """The largest ratio of an error to its goal. The leader's round-off decides for all."""
        looks = self.spec.looks[point] or 1
        trials = Outcome(*(field[point, :, :count, :looks] for field in ledger.outcome))
        ratios = [self.errors[name](point, trials) / x for name, x in self.spec.until.items()]
        return hosts.from_leader(float(np.nan_to_num(np.max(ratios), nan=np.inf, posinf=np.inf)))

    def warn_if_short(self) -> None:
        if not self.short:
            return
        axes, names = self.spec.axes, []
        for point in sorted(self.short, key=lambda point: -self.short[point]):
            places = zip(axes, np.unravel_index(point, [*map(len, axes.values())]), strict=True)
            swept = [(x, axes[x][at]) for x, at in places if len(axes[x]) > 1 or x == "snapshots"]
            names.append(f"{words.with_values(swept)} ({self.short[point]:.3g} times that)")
        goal = " and ".join(f"{name} = {error:g}" for name, error in self.spec.until.items())
        warn(
            f"all {self.spec.trials:,} trials were too few for {goal} at "
            f"{words.listing(names, 20)}. Raise trials; with the same out, only the new ones run"
        )
