"""`leaderboard`: one small sweep for each method and scene, and the table that they make."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from jaxshrink.core.precision import has_double
from jaxshrink.methods.table import ALL, METHODS
from jaxshrink.plots.leaderboard import heat_map
from jaxshrink.plumbing.arguments import listed, pick, typed, whole
from jaxshrink.plumbing.notices import warn
from jaxshrink.plumbing.progress import counted
from jaxshrink.plumbing.user_code import Finder
from jaxshrink.ranking import folder as folders
from jaxshrink.ranking import measured
from jaxshrink.ranking import suite as simulated
from jaxshrink.ranking.standings import latex_table, plain_table, standings
from jaxshrink.ranking.suite import Scene
from jaxshrink.sweeps.asking.spec import MAX_TRIALS, Spec, make_spec
from jaxshrink.sweeps.folder.manifest import ChangedError
from jaxshrink.sweeps.reading import words
from jaxshrink.sweeps.reading.results import Results
from jaxshrink.sweeps.running import hosts
from jaxshrink.sweeps.running.engine import Engine, engine
from jaxshrink.sweeps.sweep import Function

_TRIALS, _QUICK_TRIALS = 1000, 48
_FEWEST_TRIALS = 4
_FEWEST_IN_A_SCENE = 24  # For a slow scene. They reach most segments of a recording.
FIELD: dict[str, Any] = {name: name for name in ALL}
FIELD["extract manifold"] = {"name": "extract", "manifold": True}
FIELD["learned manifold"] = {"name": "learned", "manifold": True}
_QUICK = [name for name in FIELD if name not in METHODS or METHODS[name].slowness == 1]


class Leaderboard:
    """How far each method is behind the best in each scene. Print it, or call `plot`.

    Attributes:
        data: an `xarray.Dataset` of shape (estimator, scene), in the order of the mean `rank`. It
            has `behind_db`, its paired `stderr_db`, whether that leaves it `tied` with the best,
            `loss_db`, `trials`, `failed` and `trial_ms`. A method that needs a manifold or pulses
            has no trials in a scene without them.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self.data = data

    def plot(self) -> Figure:
        """The heat map."""
        return heat_map(self.data)

    def to_latex(self) -> str:
        """A LaTeX `tabular`. It needs the packages booktabs and graphicx."""
        return latex_table(self.data)

    def __repr__(self) -> str:
        return plain_table(self.data)


def leaderboard(
    methods: Function | Sequence[Function] = (),
    *,
    quick: bool = False,
    out: str | os.PathLike[str] | None = None,
    trials: int | None = None,
    against: Sequence[str] | None = None,
    scenes: Sequence[str] | Mapping[str, Sequence[Any]] | None = None,
    suite: int | str = 1,
    data: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Leaderboard:
    """Rank your methods among the built-in ones, on a fixed suite of scenes or on your own.

    All see the same draws. Under `jax.distributed`, call this in every process, as for `sweep`.

    Args:
        methods: your own, in any form that `sweep` takes. One of the suite's scenes is real.
        quick: 48 trials in each scene, in place of 1,000, and by default no `ste-loocv`.
        out: a folder for the trials, and for `leaderboard` as .png, .pdf, .csv and .tex. A later
            call runs only what the folder lacks, and writes those four anew.
        trials: another number of them.
        against: the built-in methods to rank, by name. The default is all but the oracles.
        scenes: some of the suite's, by name; the default is all. Or your own, as a dict from each
            one's name to `(scenario, L)` or `(scenario, L, parameters)`.
        suite: 1, whose scenes are simulated, or "measured", on public data from real arrays.
        data: a folder that holds the measured suite's files. The default is the one in
            `JAXSHRINK_DATA`; without that they are downloaded, about 6 MB.
        progress: show how far it is.

    Returns:
        A `Leaderboard`.

    >>> def delay_and_sum(snapshots, steering):
    ...     return steering / len(steering)
    >>> some = {"against": ["dmr"], "scenes": ["few"], "quick": True, "progress": False}
    >>> js.leaderboard([delay_and_sum], **some).data.estimator.values.tolist()
    ['dmr', 'delay_and_sum']
    """
    folder = None if out is None else Path(out)
    usual = _QUICK_TRIALS if quick else _TRIALS
    show = progress and hosts.leads()
    with ExitStack() as stack:
        with hosts.together():
            count = whole("trials", usual if trials is None else trials, 2, MAX_TRIALS)
            rivals = _chosen("against", _QUICK if quick and against is None else against, FIELD)
            version, chosen = _scenes(suite, scenes, data)
            specs = _specs(methods, rivals, chosen, count, version)
            hosts.agree({"methods and scenes": list(map(list, specs)), "trials": count})
        with engine(list(specs.values())) as running:
            if folder is not None and hosts.leads():
                folders.hold(folder, version, stack)
            places = [folder and folders.place(folder, *key, version) for key in specs]
            # With nothing compiling beside them, the runs also give each method's cost.
            running.compile(places, show)
            keys = counted(list(specs), "leaderboard", "sweep", show=show)
            cells = {key: _run(running, index, places[index]) for index, key in enumerate(keys)}
        ours = {label for (label, _), spec in specs.items() if spec.entries[0].call.method.native}
        table = standings(cells, list(dict.fromkeys(label for label, _ in specs)), list(chosen))
        titles = [_title(x) if x in ours else x for x in table.estimator.values.tolist()]
        headings = [scene.title for scene in chosen.values()]
        table = table.assign_coords(title=("estimator", titles), heading=("scene", headings))
        credit = "; ".join(dict.fromkeys(scene.credit for scene in chosen.values()))
        table.attrs = {"suite": version} | ({"credit": credit} if credit else {})
        if folder is not None and hosts.leads():
            folders.write_tables(folder, table)
    return Leaderboard(table)


def _title(label: str) -> str:
    return words.title(label).replace(" manifold", ", manifold")


def _chosen(key: str, given: Any, table: Mapping[str, Any]) -> list[str]:
    if given is None or (isinstance(given, str) and given == "all"):
        return list(table)
    names = [] if key == "against" and given in ([], ()) else listed(key, given)
    for name in names:
        pick(key, name, table)
    return [name for name in table if name in names]


def _scenes(suite: Any, given: Any, data: Any) -> tuple[int | str, dict[str, Scene]]:
    """The suite's version as it is stored, and the scenes to run."""
    if suite not in (1, "1", "measured"):
        raise ValueError(f'suite must be 1 or "measured", not {suite!r}')
    if suite == "measured":
        if isinstance(given, Mapping):
            raise ValueError("give either a suite or scenes of your own")
        return measured.VERSION, measured.scenes(_chosen("scenes", given, measured.SCENES), data)
    if data is not None:
        raise ValueError('data is for suite="measured" (--suite measured) alone')
    if isinstance(given, Mapping):
        return folders.OWN, _own_scenes(given)
    names = _chosen("scenes", given, simulated.SCENES)
    return simulated.VERSION, {name: simulated.SCENES[name] for name in names}


def _own_scenes(given: Any) -> dict[str, Scene]:
    if not given:
        raise ValueError("scenes is empty; give at least one")
    scenes = {}
    for name, parts in given.items():
        if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
            raise ValueError(f"scenes: {name!r} must be (scenario, L) or (scenario, L, parameters)")
        scenes[name] = Scene(typed("a scene's name", name, str), *parts)
    return scenes


def _specs(
    own: Any, rivals: list[str], scenes: dict[str, Scene], trials: int, version: int | str
) -> dict[tuple[str, str], Spec]:
    """The sweep of each (label, scene). The user's come first, so that their errors do too."""
    own = [] if own is None or own in ([], ()) else listed("methods", own)
    rivals = list(FIELD) if "all" in own and not rivals else rivals
    own = [method for method in own if method != "all"]
    field = [FIELD[name] for name in rivals if FIELD[name] not in own and {"name": name} not in own]
    if not own and not field:
        raise ValueError("there is nothing to rank; give methods, or some names in against")
    precision, find, specs = "double" if has_double() else "single", Finder(), {}
    for name, scene in scenes.items():
        most = min(trials, max(_FEWEST_IN_A_SCENE, trials // scene.slowness))
        settings = scene.parameters, 0, precision, f"suite {version}: {name}"
        spec = make_spec(scene.scenario, scene.snapshots, own + field, most, *settings, find=find)
        if len(spec.points()) > 1:
            raise ValueError(f"scenes: {name!r} has lists of values; give each its own scene")
        for entry in spec.entries:
            if not entry.call.lacks(spec.examples[0]):
                count = min(most, max(_FEWEST_TRIALS, most // entry.call.method.slowness))
                specs[entry.label, name] = dataclasses.replace(spec, entries=(entry,), trials=count)
    if not specs:
        raise ValueError("these methods need a manifold or pulses, and these scenes have none")
    return specs


def _run(running: Engine, index: int, place: Path | None) -> Results:
    """One cell. If its saved trials are stale, a built-in method's are set aside and done anew."""
    (entry,) = running.workers[index].spec.entries
    try:
        return running.run(index, place, progress=False, ranking=True)
    except ChangedError as error:
        assert place is not None
        if not entry.built_in:
            raise ValueError(
                f"the method {entry.label!r}, or its scene, is not the one whose trials are saved. "
                f"Give it another label to rank it anew, or delete {place.parent}"
            ) from error
    if hosts.leads():
        warn(
            f"{entry.label!r} or a scene has changed since its trials were saved, so they are run "
            f"again; the old ones are in {folders.set_aside(place)}"
        )
    return running.run(index, place, progress=False, ranking=True)
