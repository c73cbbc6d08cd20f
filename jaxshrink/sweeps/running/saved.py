"""What a sweep's folder already holds of it, and whether new trials may join those."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from jaxshrink.plumbing import storage
from jaxshrink.plumbing.locking import sole_writer
from jaxshrink.plumbing.notices import warn
from jaxshrink.sweeps.asking.spec import Spec
from jaxshrink.sweeps.folder import manifest as manifests
from jaxshrink.sweeps.folder import store
from jaxshrink.sweeps.folder.ledger import Gap, Ledger
from jaxshrink.sweeps.folder.manifest import ChangedError
from jaxshrink.sweeps.running import recheck
from jaxshrink.sweeps.running.planning import Planned
from jaxshrink.sweeps.trials import Outcome


class Saved:
    """A sweep beside its folder.

    Attributes:
        asked: the manifest of this call alone, and
        whole: that of everything in the folder, this call included.
        numbers: what the folder's chunks call this sweep's points and methods.
        ledger: this sweep's trials.
    """

    def __init__(self, spec: Spec, points: list[Planned]) -> None:
        stems = {entry.label: entry.stem for entry in spec.entries}
        swept = list(dict.fromkeys(key for entry in spec.entries for key in entry.swept))
        sensors = [point.sensors for point in points]
        oracles = [entry.label for entry in spec.entries if entry.call.method.oracle]
        self.spec = spec
        self.asked = manifests.begun(spec.describe(), sensors, stems, swept, oracles)
        self.whole, self.numbers = self.asked, manifests.numbers(self.asked)
        self.ledger = Ledger(self.asked["spec"], len(points))
        self.folder: Path | None = None

    def open(self, folder: Path, stack: ExitStack) -> None:
        """Lock the folder until `stack` closes, and read it."""
        self._join(folder)  # Refuse before the lock leaves a mark.
        stack.enter_context(sole_writer(folder))
        self.read(folder)
        self._check_overlap(folder)
        self.folder = folder

    def _check_overlap(self, folder: Path) -> None:
        """Raise if the folder has trials of code that none of the asked ones can vouch for."""
        checkable = np.asarray(self.ledger.saved.any((0, 2)))
        if checkable.all() or not (stored := store.methods_with_trials(folder)):
            return
        methods = zip(self.spec.entries, self.numbers.methods, checkable, strict=True)
        unchecked = [repr(entry.label) for entry, at, seen in methods if at in stored and not seen]
        if unchecked or not checkable.any():
            raise ChangedError(
                f"{folder} has trials of {', '.join(unchecked) or 'this scenario'}, but none that "
                "this call asks for, so it cannot tell that the code is the same. Keep a point and "
                "a method that have been run, or choose another folder"
            )

    def read(self, folder: Path | None) -> None:
        if folder is not None and self._join(folder):
            store.read_chunks(folder, self.numbers, self.ledger)

    def _join(self, folder: Path) -> bool:
        if not storage.holds(folder, store.MANIFEST):
            return False
        stored = store.read_manifest(folder)
        try:
            self.whole, self.numbers = manifests.grown(stored, self.asked, self.spec.defaults)
        except ChangedError as error:
            message = f"{folder} holds a different sweep, {error}; or choose another folder"
            raise ChangedError(message) from None
        return True

    @property
    def is_one_cell(self) -> bool:
        return len(self.whole["chunk_methods"]) == len(self.whole["chunk_points"]) == 1

    def unchanged(self) -> list[bool]:
        """For each method, whether this very code made or checked its saved trials."""
        prints = ((e.label, recheck.fingerprint(self.spec, e)) for e in self.spec.entries)
        return [new is not None and new == self.whole["code"].get(label) for label, new in prints]

    def accept(self, stale: recheck.Changes, machine: dict, out: Path | None, strict: bool) -> None:
        """Save the manifest, unless these `stale` methods would mix old trials with new ones.

        Unless `strict`, a built-in method's finished trials are served with a warning, since
        nothing joins them.
        """
        spec, runs = self.spec, self.whole["runs"]
        begun_by = "".join(f" (jaxshrink {run['jaxshrink']}, JAX {run['jax']})" for run in runs[:1])
        for place, words in stale.items():
            # Until all are precise, any method may need more trials.
            finished = self.ledger.finished[:, slice(None) if spec.until else place].all()
            if strict or not (finished and spec.is_ours(spec.entries[place])):
                raise ChangedError(
                    f"{out} holds a different sweep: {words} no longer gives the saved "
                    "results. The folder is unchanged, and js.Results.load still opens it. To go "
                    f"on, restore the code and models that began it{begun_by}, or start again in "
                    "another folder. If only some methods have changed, give those new labels"
                )
            warn(
                f"the saved trials of {spec.entries[place].label!r} are from earlier code"
                f"{begun_by}, and it gives other results now; for those, add it under another label"
            )
        all_checked = len(self.numbers.points) == len(self.whole["chunk_points"])
        unchanged = self.unchanged()
        for place, entry in enumerate(spec.entries):
            vouched = (all_checked or unchanged[place]) and place not in stale
            self.whole["code"][entry.label] = recheck.fingerprint(spec, entry) if vouched else None
        self.note(runs=runs + [machine] * (machine not in runs))

    def note(self, **facts: Any) -> None:
        """Add to the manifest, and save it."""
        self.whole |= facts
        self.asked |= {x: self.whole[x] for x in ("runs", "trial_seconds") if x in self.whole}
        if self.folder is not None:
            storage.write_text(self.folder / store.MANIFEST, json.dumps(self.whole, indent=1))

    def add(self, gap: Gap, first: int, outcome: Outcome) -> None:
        if self.folder is not None:
            point = self.numbers.points[gap.point]
            methods = [self.numbers.methods[place] for place in gap.places]
            store.write_chunk(self.folder, point, first, methods, self.ledger.metrics, outcome)
        self.ledger.add(gap.point, first, gap.places, outcome, self.ledger.metrics)
