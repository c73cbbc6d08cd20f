"""From each method's trials in each scene to how far it is behind the best."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from jaxshrink.sweeps.reading import averages
from jaxshrink.sweeps.reading.results import Results

_COLUMNS = "trials", "loss_db", "behind_db", "stderr_db", "tied", "failed", "trial_ms"


def standings(
    cells: Mapping[tuple[str, str], Results], labels: Sequence[str], scenes: Sequence[str]
) -> xr.Dataset:
    """The table of `Leaderboard.data`, from the sweep of each (label, scene) that was run.

    An oracle is compared with the best of the others, and is never tied or ranked.
    """
    oracles = {label for (label, _), results in cells.items() if results._oracles}
    ranked = np.array([label not in oracles for label in labels])
    table = {name: np.full((len(labels), len(scenes)), np.nan) for name in _COLUMNS}
    for column, scene in enumerate(scenes):
        ran = {
            row: cells[label, scene] for row, label in enumerate(labels) if (label, scene) in cells
        }
        losses = {row: _losses(one) for row, one in ran.items()}
        rivals = [loss for row, loss in losses.items() if ranked[row]] or list(losses.values())
        most = max(map(len, rivals), default=0)
        # A method with fewer trials could lead by luck, so it is compared but never the reference.
        full = (loss for loss in rivals if len(loss) == most)
        best = max(full, key=lambda loss: loss.values.mean(), default=None)
        for row, own in losses.items():
            assert best is not None
            gap, error = map(float, averages.paired(best[: len(own)], own[:most], in_db=True))
            with np.errstate(divide="ignore"):
                loss_db = 10 * np.log10(own.values.mean())
            tied = ranked[row] and gap <= averages.TIE * np.nan_to_num(error)
            failed = (ran[row].data.status.values > 0).reshape(-1, len(own)).any(0).sum()
            figures = (
                len(own),
                loss_db,
                np.maximum(gap, 0) if ranked[row] else gap,
                error,
                tied,
                failed,
            )
            for name, value in zip(_COLUMNS, (*figures, 1e3 * ran[row].trial_seconds), strict=True):
                table[name][row, column] = value

    behind = table["behind_db"][ranked]
    ranks = np.where(np.isnan(behind), np.nan, 1 + (behind[None] < behind[:, None]).sum(1))
    rank = np.full(len(labels), np.nan)
    rank[ranked] = np.nanmean(ranks, axis=1)
    kinds = {"trials": int, "failed": int, "tied": bool}
    table |= {name: np.nan_to_num(table[name]).astype(kind) for name, kind in kinds.items()}
    variables = {name: (("estimator", "scene"), values) for name, values in table.items()}
    data = xr.Dataset(variables, {"estimator": list(labels), "scene": list(scenes)})
    return data.assign(rank=("estimator", rank)).sortby("rank")


def _losses(results: Results) -> xr.DataArray:
    """Each trial's, which with many looks is the mean of theirs."""
    loss = results._trials("loss")
    first = loss[(0,) * (loss.ndim - 1)].drop_vars("estimator")
    return first.copy(data=loss.values.reshape(-1, len(first)).mean(0))
