"""The standings as rows for a CSV file, as LaTeX, and as plain text."""

from typing import Any

import xarray as xr

from jaxshrink.plots.leaderboard import LEGEND, cell_text, cost_text, credit_lines
from jaxshrink.sweeps.reading import latex
from jaxshrink.sweeps.reading.tables import rows_of


def rows(data: xr.Dataset) -> list[dict[str, Any]]:
    """One for each method and scene that it ran in."""
    ran = (row for row in rows_of(data.drop_vars(["title", "heading"])) if row["trials"])
    return [{"suite": data.attrs["suite"], **row} for row in ran]


def latex_table(data: xr.Dataset) -> str:
    """A `tabular` that needs the packages booktabs and graphicx."""

    def row(one: xr.Dataset) -> list[str]:
        figures = (one[key].values.tolist() for key in ("behind_db", "stderr_db", "tied", "failed"))
        cells = [latex.cell(2, *cell) for cell in zip(*figures, strict=True)]
        return [latex.escaped(one.title.item()), *cells, cost_text(one)]

    notes = [
        f"jaxshrink leaderboard, suite {data.attrs['suite']}.",
        "Each cell is dB behind the best, with its paired standard error. Bold is within two of",
        "those, a dagger counts failed trials, and a dash means that the scene has no manifold.",
        *credit_lines(data),
        r"Needs \usepackage{booktabs,graphicx}.",
    ]
    heads = [rf"\rotatebox{{60}}{latex.escaped(text)}" for text in data.heading.values.tolist()]
    table = [row(data.sel(estimator=label)) for label in data.estimator.values]
    return latex.tabular(notes, ["Method", *heads, "ms a trial"], table)


def text(data: xr.Dataset) -> str:
    labels, scenes = data.estimator.values.tolist(), data.scene.values.tolist()
    width = max(map(len, labels))
    lines = [
        " " * width + "".join(f"{number:>8}" for number in range(1, len(scenes) + 1)) + "      ms"
    ]
    for label in labels:
        row = data.sel(estimator=label)
        cells = [cell_text(row.sel(scene=scene)) for scene in scenes]
        lines.append(f"{label:<{width}}" + "".join(f" {x:>7}" for x in [*cells, cost_text(row)]))
    key = ", ".join(f"{number} {scene}" for number, scene in enumerate(scenes, 1))
    return "\n".join([*lines, f"Scenes: {key}", LEGEND, *credit_lines(data)])
