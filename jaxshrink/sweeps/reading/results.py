"""A sweep's results: labelled arrays, their summary, paired differences and a table."""

import itertools
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxshrink.plumbing.arguments import suggestion
from jaxshrink.sweeps import metrics
from jaxshrink.sweeps.folder import manifest as manifests
from jaxshrink.sweeps.folder import store
from jaxshrink.sweeps.folder.ledger import Ledger, by_metric
from jaxshrink.sweeps.reading import averages, latex, words
from jaxshrink.sweeps.trials import INDEPENDENT, NOT_RUN

_RATIOS = {"loss", *metrics.RATIOS}  # Of powers. They are stored linear, and shown in dB.

_BEST = {"loss": "highest", "sinr": "highest", "snr_loss": "highest", "regret_db": "lowest"}


class Quantity(NamedTuple):
    """The loss or a metric: its `label` on an axis, and its `mean` and `stderr` as shown."""

    label: str
    in_db: bool
    mean: xr.DataArray
    stderr: xr.DataArray


class Results:
    """Every trial of a sweep, from `js.sweep` or `js.Results.load`.

    Attributes:
        data: an `xarray.Dataset` of `loss` (linear), `rho`, `steps`, `status` and each metric, all
            of shape (swept parameters..., snapshots, estimator, trial). A scene with many looks has
            the axis `look` before `estimator`. A parameter with one value is a scalar coordinate,
            and a swept option is a coordinate along `estimator`. A metric that is an array has the
            further axes `NAME_dim_0` and so on. Trials that were not run have status −1 and a NaN
            loss. Pick a method with `.sel(estimator=label)`; xarray keeps `method=` for itself.
        spec: the sweep's definition, as plain values.
        runs: the library versions and devices of each run that worked on it.
        trial_seconds: for a sweep of one method at one point, as a leaderboard's are, the time that
            a trial took; otherwise NaN.

    >>> results = js.sweep("ula", [10, 40], ["s2cm-cv", "oas"], trials=50, progress=False)
    >>> results.data.loss.shape, results.paired("s2cm-cv", "oas").difference_db.shape
    ((2, 2, 50), (2,))
    """

    def __init__(self, manifest: dict[str, Any], ledger: Ledger) -> None:
        self.spec, self.runs, self._stems = manifest["spec"], manifest["runs"], manifest["stems"]
        axes = {name: [_label(value) for value in values] for name, values in self.spec["axes"]}
        swept = {name: v for name, v in axes.items() if len(v) > 1 or name == "snapshots"}
        sizes, labels = [len(values) for values in swept.values()], list(self._methods)
        self.trial_seconds = manifest.get("trial_seconds", np.nan)
        self._oracles = [label for label in labels if label in manifest["oracles"]]

        coordinates: dict[str, Any] = {name: values[0] for name, values in axes.items()}
        coordinates |= swept | {"estimator": labels}
        if "sensors" not in axes:
            sensors = np.reshape(manifest["sensors"], sizes)
            known = np.unique(sensors[sensors > 0])
            coordinates["sensors"] = (list(swept), sensors) if len(known) > 1 else known[0]
        if looks := self.spec["looks"]:
            named = dict(self.spec["axes"]).get(self.spec["look_parameter"], [])
            self._look_name = self.spec["look_parameter"] if len(named) == 1 else "look"
            coordinates["look"] = named[0] if len(named) == 1 else np.arange(looks)
        dims = [*swept, *["look"] * bool(looks), "estimator", "trial"]

        def arranged(name: str, field: np.ndarray) -> xr.Variable:
            """From (point, method, trial, look, ...)."""
            field = np.moveaxis(field, 3, 1) if looks else field[:, :, :, 0]
            field = field.reshape(*sizes, *field.shape[1:])
            own = [f"{name}_dim_{axis}" for axis in range(field.ndim - len(dims))]
            return xr.Variable([*dims, *own], field)

        *fields, stored = ledger.outcome
        arrays = dict(zip(ledger.outcome._fields, fields, strict=False))
        arrays |= by_metric(stored, ledger.metrics)
        measured = ledger.measured.reshape(*sizes, *ledger.measured.shape[1:])
        self._measured = xr.Variable([*swept, "estimator", "trial", "_metric"], measured)
        if (arrays["segment"] == INDEPENDENT).all():
            del arrays["segment"]
        taken = metrics.RESERVED | {*coordinates, *arrays}
        self._options = {
            f"option_{name}" if name in taken else name: name
            for name in self._swept_options(manifest["swept_options"])
        }
        for coordinate, name in self._options.items():
            values = [_label(method.get(name, np.nan)) for method in self.spec["methods"]]
            kind = object if any(isinstance(x, str | None) for x in values) else None
            coordinates[coordinate] = "estimator", np.array(values, kind)
        variables = {name: arranged(name, field) for name, field in arrays.items()}
        self.data = xr.Dataset(variables, coordinates, {"study": self.spec["name"]})

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Results":
        """Read all that a sweep's folder holds, finished or not. It runs none of its code.

        Args:
            folder: the `out` of a sweep.

        Returns:
            The `Results`.
        """
        return cls._read(Path(folder))

    @classmethod
    def _read(cls, folder: Path, arrays: bool = True) -> "Results":
        """Without the metrics that are `arrays`, it takes much less memory."""
        manifest = store.read_manifest(folder)
        spec = manifest["spec"]
        spec["metrics"] = [metric for metric in spec["metrics"] if arrays or not metric["shape"]]
        ledger = Ledger(spec, len(manifest["sensors"]))
        store.read_chunks(folder, manifests.numbers(manifest), ledger)
        return cls(manifest, ledger)

    def summary(self) -> xr.Dataset:
        """`trials`, `loss_db`, `stderr_db`, `failed` and `mean_steps` for each point and method.

        `loss_db` is 10·log10 of the mean linear loss. A failed trial stays in the mean, with the
        loss of its last iterate, or with a loss of zero if it has no finite weights.

        A metric adds its mean as `NAME`, and `NAME_stderr`. Values that are not finite are left
        out, and counted in `NAME_missing` if there are any. A built-in one adds `NAME`, `NAME_db`
        and `NAME_stderr_db`. A recording adds `regret_db`, the mean of the trials' losses in dB as
        a positive number, and its standard errors allow for the overlap of its windows.

        Returns:
            An `xarray.Dataset` with the axes of `data`, less `trial`.
        """
        return self._summary()

    def _summary(self, arrays: bool = True) -> xr.Dataset:
        loss, status = self._trials("loss"), self.data.status
        count = loss.count("trial")
        columns = dict(zip(("loss_db", "stderr_db"), averages.average(loss, True), strict=True))
        columns["failed"] = (status > 0).sum("trial")
        columns["mean_steps"] = self.data.steps.sum("trial") / count.where(count > 0)
        if "segment" in self.data:
            columns["regret_db"] = averages.average(self._trials("regret_db"))[0]
        for name in (name for name in self._metrics if arrays or not self._is_array(name)):
            values, (_, in_db, mean, error) = self._trials(name), self._quantity(name)
            columns[name] = averages.average(values)[0]
            columns |= {f"{name}_db": mean} if in_db else {}
            columns[f"{name}_stderr_db" if in_db else f"{name}_stderr"] = error
            if (missing := count - values.count("trial")).any():
                columns[f"{name}_missing"] = missing
        return xr.Dataset({"trials": count, **columns})

    def paired(self, method: str, baseline: str, metric: str = "loss") -> xr.Dataset:
        """By how much `method` is above `baseline` at each point, with the standard error of that.

        Both saw the same draws, so this error is far smaller than those of the two means.

        Args:
            method: a label along `estimator`.
            baseline: another.
            metric: "loss", or a metric's name.

        Returns:
            `difference_db` and `stderr_db` for the loss and our metrics. For any other metric,
            `difference` and `stderr`.
        """
        for label in (method, baseline):
            if label not in self._methods:
                fix = suggestion(label, self._methods)
                raise ValueError(f"the sweep has no method {label!r}; {fix}")
        values, unit = self._trials(metric), "_db" * (metric in _RATIOS)
        first, second = (_of_method(values, label) for label in (method, baseline))
        difference, error = averages.paired(first, second, in_db=bool(unit))
        return xr.Dataset({f"difference{unit}": difference, f"stderr{unit}": error})

    def to_latex(self, metric: str = "loss", x: str | None = None, best: str = "auto") -> str:
        """A LaTeX `tabular` with a row for each method. It needs the package booktabs.

        A cell has the mean and its standard error, and a dagger counts failed trials. The best of a
        column is bold, with all that are within two paired standard errors of it. Oracles are not
        ranked.

        Args:
            metric: "loss", or a metric's name.
            x: the parameter whose values are the columns. The default is "look", or else has the
                most values. Any others divide the table into blocks.
            best: "highest", "lowest" or "none". The default is the highest for the loss, "sinr"
                and "snr_loss", the lowest for a recording's "regret_db", and otherwise none.

        Returns:
            The table's source.
        """
        quantity, swept = self._scalar_quantity(metric), self._parameters
        if best not in (choices := ("auto", "highest", "lowest", "none")):
            raise ValueError(f"best cannot be {best!r}; {suggestion(best, choices)}")
        if x in self._options.values():
            raise ValueError(f"x: {x!r} is an option, whose values are the table's rows already")
        x = self._axis(x, swept)
        best = _BEST.get(metric, "none") if best == "auto" else best
        failed = (self.data.status > 0).sum("trial")
        table = quantity.mean, quantity.stderr, self._tied(metric, quantity, best), failed
        largest = np.nan_to_num(abs(quantity.mean.values), posinf=0).max() or 1
        decimals = 2 if quantity.in_db else int(np.clip(3 - np.floor(np.log10(largest)), 0, 12))

        rows = []
        for where in self._panels(x):
            rows += [[latex.escaped(words.with_values(where.items()))]] * bool(where)
            for label in self._methods:
                figures = (one.sel(where | {"estimator": label}).values.tolist() for one in table)
                cells = [latex.cell(decimals, *one) for one in zip(*figures, strict=True)]
                rows.append([latex.escaped(words.title(label)), *cells])
        trials = f"{'up to ' * bool(self.spec['until'])}{self.data.sizes['trial']} trials"
        notes = [
            f"jaxshrink, {self.spec['name']}: {quantity.label} over {trials}.",
            "Each cell is a mean with its standard error, and a dagger counts failed trials.",
            *["Bold is within two paired standard errors of the best."] * (best != "none"),
            r"Needs \usepackage{booktabs}.",
        ]
        head = [self._in_words(x), *map(_signed, self.data[x].values.tolist())]
        return latex.tabular(notes, list(map(latex.escaped, head)), rows)

    def __repr__(self) -> str:
        return f"Results of {self.spec['name']!r}\n{self.data}"

    @property
    def _methods(self) -> dict[str, dict[str, Any]]:
        return {method["label"]: method for method in self.spec["methods"]}

    @property
    def _metrics(self) -> dict[str, str | None]:
        return {m["name"]: m["label"] for m in self.spec["metrics"] if not m.get("internal")}

    @property
    def _parameters(self) -> list[str]:
        return [str(name) for name in self.data.loss.dims[:-2]]

    def _axis(self, x: str | None, swept: list[str]) -> str:
        """The coordinate to set a figure or a table against."""
        if x is None:
            most = max(reversed(swept), key=lambda name: self.data[name].to_series().nunique())
            return "look" if self.spec["looks"] > 1 else most
        if x not in swept:
            raise ValueError(f"x: {x!r} was not swept; {suggestion(x, swept)}")
        return x

    def _panels(self, x: str) -> list[dict[str, Any]]:
        """Each combination of the parameters other than `x`."""
        others = {name: self.data[name].values.tolist() for name in self._parameters if name != x}
        return [dict(zip(others, at, strict=True)) for at in itertools.product(*others.values())]

    def _in_words(self, x: str) -> str:
        is_look = x == "look" and self.spec["looks"]
        return words.in_words(self._look_name if is_look else self._options.get(x, x))

    def _is_array(self, name: str) -> bool:
        return name in self._metrics and self.data[name].ndim > self.data.loss.ndim

    def _swept_options(self, listed: list[str]) -> list[str]:
        """Those that were `listed`, or in which two entries of one method differ."""
        values: dict[tuple[str, str], set[str]] = {}
        for label, method in self._methods.items():
            for name in method.keys() - {"label", "name"}:
                values.setdefault((self._stems[label], name), set()).add(repr(method[name]))
        return sorted({name for (_, name), found in values.items() if len(found) > 1} | {*listed})

    def _trials(self, name: str) -> xr.DataArray:
        """The loss or a metric, with NaN for the trials that do not count."""
        if name == "regret_db" and "segment" in self.data:
            with np.errstate(divide="ignore"):
                return -averages.DB * xr.apply_ufunc(np.log, self._trials("loss"))
        if name != "loss" and name not in self._metrics:
            fix = suggestion(name, ["loss", *self._metrics])
            raise ValueError(f"the sweep stored no metric {name!r}; {fix}, or add it to metrics")
        values, status = self.data[name].astype(np.float64), self.data.status
        if name != "loss":
            place = [metric["name"] for metric in self.spec["metrics"]].index(name)
            status = status.where(self._measured[..., place], NOT_RUN)
        passed = name in ("loss", "sinr", "snr_loss")
        values = xr.apply_ufunc(averages.counted, values, status, passed)
        return values.assign_coords(segment=self.data.segment) if "segment" in self.data else values

    def _quantity(self, name: str) -> Quantity:
        values = self._trials(name)
        label = self._metrics.get(name) or words.in_words(name)
        if name == "loss":
            label = "Against the best loading" if "segment" in self.data else "SINR loss"
        in_db = name in _RATIOS
        return Quantity(label + " (dB)" * in_db, in_db, *averages.average(values, in_db))

    def _scalar_quantity(self, name: str) -> Quantity:
        if self._is_array(name):
            raise ValueError(
                f"the metric {name!r} is an array, and this needs one number for each method and "
                f"point; take its mean from results.summary()[{name!r}]"
            )
        return self._quantity(name)

    def _tied(self, metric: str, quantity: Quantity, best: str) -> xr.DataArray:
        """Whether each method is as good as the best at its point."""
        ranked = ~quantity.mean.estimator.isin(self._oracles)
        sign, values = -1 if best == "lowest" else 1, self._trials(metric)
        leader = (sign * quantity.mean).where(ranked).fillna(-np.inf).argmax("estimator")
        leading = values.reset_coords(drop=True).isel(estimator=leader, drop=True)
        gap, error = averages.paired(values, leading.reset_coords(drop=True), quantity.in_db)
        return (-sign * gap <= averages.TIE * error.fillna(0)) & ranked & (best != "none")


def _of_method(values: xr.DataArray, label: str) -> xr.DataArray:
    """One method's values, without the coordinates that tell it from another."""
    own = [name for name, one in values.coords.items() if one.dims == ("estimator",)]
    return values.sel(estimator=label).drop_vars(own)


def _signed(value: Any) -> str:
    """A number with a true minus sign, or any other value as it is."""
    text = words.number(value)
    return f"−{text[1:]}" if not isinstance(value, str) and text.startswith("-") else text


def _label(value: Any) -> Any:
    return " ".join(map(repr, value)) if isinstance(value, list) else value
