"""Results as CSV files."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from jaxshrink.plumbing import storage
from jaxshrink.sweeps.reading.results import Results


def rows_of(data: xr.Dataset) -> list[dict[Any, Any]]:
    """One for each combination of the coordinates."""
    return data.rename(estimator="method").to_dataframe().reset_index().to_dict("records")


def write_summary(path: Path, studies: Iterable[Results]) -> None:
    """Write the summaries of sweeps: the fixed columns first, then the scenario's parameters."""
    first = "sensors", "snapshots", "method", "trials", "loss_db", "stderr_db", "failed"
    rows = []
    for results in studies:
        head = {"study": results.spec["name"], **dict.fromkeys(first)}
        rows += [head | row for row in rows_of(results._summary(arrays=False)) if row["trials"]]
    write_rows(path, rows)


def write_rows(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    columns: Sequence[str] = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    table = [columns, *([row.get(name, "") for name in columns] for row in rows)]
    csv.writer(text).writerows([_cell(value) for value in row] for row in table)
    storage.write_text(path, text.getvalue())


def _cell(value: Any) -> Any:
    # A spreadsheet would run text that starts like this as a formula.
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value
