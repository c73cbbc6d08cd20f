"""The standings as rows for a CSV file, as LaTeX, and as plain text."""

from typing import Any

import numpy as np
import xarray as xr

from jaxshrink.plots.leaderboard import LEGEND, cell_text, cost_text

_LATEX = {sign: "\\" + sign for sign in "#$%&_{}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
}
_LATEX |= {"²": r"\textsuperscript{2}", "°": r"\textdegree{}", "†": r"\dag{}"}


def rows(data: xr.Dataset) -> list[dict[str, Any]]:
    """One for each method and scene that it ran in."""
    frame = (
        data.drop_vars(["title", "heading"])
        .rename(estimator="method")
        .to_dataframe(["method", "scene"])
    )
    records = frame[frame.trials > 0].reset_index().to_dict("records")
    return [{"suite": data.attrs["suite"], **record} for record in records]


def _escaped(text: str) -> str:
    text = "".join(_LATEX.get(sign, sign) for sign in " ".join(text.split()))
    # The braces keep a leading [ or * from joining the \\ before it, and hyphens from joining.
    return "{" + text.replace("--", "-{}-").replace("--", "-{}-") + "}"


def latex(data: xr.Dataset) -> str:
    """A `tabular` that needs the packages booktabs and graphicx."""

    def cell(one: xr.Dataset) -> str:
        if not one.trials:
            return "--"
        if not np.isfinite(one.behind_db):
            return rf"$\infty^{{\dagger {int(one.failed)}}}$"
        value = f"{float(one.behind_db):.2f}"
        value = rf"\mathbf{{{value}}}" if one.tied else value
        failed = rf"^{{\dagger {int(one.failed)}}}" if one.failed else ""
        return rf"${value}_{{\pm {float(one.stderr_db):.2f}}}{failed}$"

    heads = [rf"\rotatebox{{60}}{_escaped(heading)}" for heading in data.heading.values.tolist()]
    lines = [
        f"% jaxshrink leaderboard, suite {data.attrs['suite']}.",
        "% Each cell is dB behind the best, with its paired standard error. Bold is within two of",
        "% those, a dagger counts failed trials, and a dash means that the scene has no manifold.",
        r"% Needs \usepackage{booktabs,graphicx}.",
        rf"\begin{{tabular}}{{l{'r' * (len(heads) + 1)}}}",
        r"\toprule",
        " & ".join(["Method", *heads, "ms a trial"]) + r" \\",
        r"\midrule",
    ]
    for label in data.estimator.values:
        row = data.sel(estimator=label)
        cells = [cell(row.sel(scene=scene)) for scene in data.scene.values]
        lines.append(" & ".join([_escaped(row.title.item()), *cells, cost_text(row)]) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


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
    return "\n".join([*lines, f"Scenes: {key}", LEGEND])
