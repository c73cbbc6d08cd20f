"""From each method's trials in each scene to how far it is behind the best."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from jaxshrink.sweeps.reading import averages
from jaxshrink.sweeps.reading.results import Results


def standings(
    cells: Mapping[tuple[str, str], Results], labels: Sequence[str], scenes: Sequence[str]
) -> xr.Dataset:
    """The table of `Leaderboard.data`, from the sweep of each (label, scene) that was run.

    An oracle is compared with the best of the others, and is never tied or ranked.
    """
    losses, rows = {cell: _losses(results) for cell, results in cells.items()}, {}
    # A method with fewer trials could lead by luck, so it is compared but never the reference.
    merit = {
        x: (not cells[x]._oracles, len(loss), loss.values.mean()) for x, loss in losses.items()
    }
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
    absent = dict.fromkeys(next(iter(rows.values())), np.nan) | {
        "trials": 0,
        "tied": False,
        "failed": 0,
    }
    table = [[rows.get((label, scene), absent) for scene in scenes] for label in labels]
    data = xr.Dataset(
        {x: (("estimator", "scene"), [[one[x] for one in row] for row in table]) for x in absent},
        {"estimator": list(labels), "scene": list(scenes)},
    )
    oracles = [label for (label, _), results in cells.items() if results._oracles]
    behind = data.behind_db.where(~data.estimator.isin(oracles)).to_pandas()
    return data.assign(rank=("estimator", behind.rank(method="min").mean(axis=1))).sortby("rank")


def _losses(results: Results) -> xr.DataArray:
    """Each trial's, which with many looks is the mean of theirs."""
    loss = results._trials("loss")
    first = loss[(0,) * (loss.ndim - 1)].drop_vars("estimator")
    return first.copy(data=loss.values.reshape(-1, len(first)).mean(0))
