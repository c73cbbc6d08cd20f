"""From each method's trials in each scene to how far it is behind the best, as data and as text."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from jaxshrink.plots.leaderboard import LEGEND, cell_text, cost_text, credit_lines
from jaxshrink.sweeps.reading import averages, latex
from jaxshrink.sweeps.reading.results import Results


def standings(
    cells: Mapping[tuple[str, str], Results], labels: Sequence[str], scenes: Sequence[str]
) -> xr.Dataset:
    """The table of `Leaderboard.data`, from the sweep of each (label, scene) that was run.

    An oracle is compared with the best of the others, and is never tied or ranked.
    """
    losses, rows = {cell: _losses(results) for cell, results in cells.items()}, {}
    # A method with fewer trials could lead by luck, so it is compared but never the reference.
    merit = {x: (not cells[x]._oracles, len(y), y.values.mean()) for x, y in losses.items()}
    for (label, scene), results in cells.items():
        leader = max((cell for cell in cells if cell[1] == scene), key=merit.__getitem__)
        own, best, ranked = losses[label, scene], losses[leader], not results._oracles
        gap, error = map(float, averages.paired(best[: len(own)], own[: len(best)], in_db=True))
        rows[label, scene] = {
            "trials": len(own),
            "loss_db": float(averages.average(own, in_db=True)[0]),
            "behind_db": np.maximum(gap, 0) if ranked else gap,
            "stderr_db": error,
            "tied": ranked and gap <= averages.TIE * np.nan_to_num(error),
            "failed": (results.data.status.values > 0).reshape(-1, len(own)).any(0).sum(),
            "trial_ms": 1e3 * results.trial_seconds,
        }
    absent = dict.fromkeys(next(iter(rows.values())), np.nan)
    absent |= {"trials": 0, "tied": False, "failed": 0}
    data = xr.Dataset(coords={"estimator": list(labels), "scene": list(scenes)})
    for name in absent:
        table = [[rows.get((label, scene), absent)[name] for scene in scenes] for label in labels]
        data[name] = ("estimator", "scene"), table
    oracles = [label for (label, _), results in cells.items() if results._oracles]
    behind = data.behind_db.where(~data.estimator.isin(oracles)).to_pandas()
    return data.assign(rank=("estimator", behind.rank(method="min").mean(axis=1))).sortby("rank")


def _losses(results: Results) -> xr.DataArray:
    """Each trial's, which with many looks is the mean of theirs."""
    loss = results._trials("loss")
    first = loss[(0,) * (loss.ndim - 1)].drop_vars("estimator")
    return first.copy(data=loss.values.reshape(-1, len(first)).mean(0))


def latex_table(data: xr.Dataset) -> str:
    """A `tabular` that needs the packages booktabs and graphicx."""

    def row(one: xr.Dataset) -> list[str]:
        figures = (one[key].values.tolist() for key in ("behind_db", "stderr_db", "tied", "failed"))
        cells = [latex.cell(2, *cell) for cell in zip(*figures, strict=True)]
        return [latex.escaped(one.title.item()), *cells, cost_text(one)]

    notes = [
        f"jaxshrink leaderboard, suite {data.attrs['suite']}.",
        "Each cell is dB behind the best, with its paired standard error. Bold is within two of",
        "those, and a dagger counts failed trials.",
        "A dash means that the method needs a manifold or pulses that the scene lacks.",
        *credit_lines(data),
        r"Needs \usepackage{booktabs,graphicx}.",
    ]
    heads = [rf"\rotatebox{{60}}{latex.escaped(text)}" for text in data.heading.values.tolist()]
    table = [row(data.sel(estimator=label)) for label in data.estimator.values]
    return latex.tabular(notes, ["Method", *heads, "ms a trial"], table)


def plain_table(data: xr.Dataset) -> str:
    labels, scenes = data.estimator.values.tolist(), data.scene.values.tolist()
    width = max(map(len, labels))
    numbers = "".join(f"{number:>8}" for number in range(1, len(scenes) + 1))
    lines = [" " * width + numbers + "      ms"]
    for label in labels:
        row = data.sel(estimator=label)
        cells = [cell_text(row.sel(scene=scene)) for scene in scenes]
        lines.append(f"{label:<{width}}" + "".join(f" {x:>7}" for x in [*cells, cost_text(row)]))
    key = ", ".join(f"{number} {scene}" for number, scene in enumerate(scenes, 1))
    return "\n".join([*lines, f"Scenes: {key}", LEGEND, *credit_lines(data)])
