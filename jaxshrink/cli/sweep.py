"""`jaxshrink sweep`: run a spec from a TOML file."""

import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxshrink.cli.processes import join_if_asked
from jaxshrink.files.errors import reporting
from jaxshrink.files.text import load_text
from jaxshrink.plumbing.arguments import suggestion
from jaxshrink.plumbing.notices import warn
from jaxshrink.plumbing.user_code import names_a_file
from jaxshrink.sweeps.reading.tables import rows_of, write_rows
from jaxshrink.sweeps.running import hosts
from jaxshrink.sweeps.sweep import sweep

_REQUIRED = {
    "trials": "trials = 2000",
    "snapshots": "snapshots = [10, 20, 40]",
    "methods": 'methods = ["s2cm-cv"]',
    "scenario": 'a table [scenario] with kind = "ula"',
}
_KEYS = (*_REQUIRED, "metrics", "common_draws", "seed", "precision", "name", "memory_mb")
_KEYS += ("stderr_db",)
_DETECTION_KEYS = "statistic", "pfa", "sinr_db", "swerling", "pfa_stderr"
_SHOWN = 40  # Rows of the summary that are worth printing.


def read_spec(path: Path) -> dict[str, Any]:
    """A spec file as the arguments of `js.sweep`."""
    spec = _read_toml(path)
    spec.pop("detection", None)
    for key in spec:
        if key in _DETECTION_KEYS:
            raise ValueError(f"{path}: put {key} in a table [detection]")
        if key not in _KEYS:
            fix = suggestion(key, (*_KEYS, "detection"))
            raise ValueError(f"{path}: unknown key {key!r}; {fix}, or put it under [scenario]")
    scenario = spec.get("scenario")
    for key, example in _REQUIRED.items():
        if key not in spec:
            below = isinstance(scenario, dict) and key in scenario
            fix = "move it above [scenario]" if below else f"add {example}"
            raise ValueError(f"{path}: {key} is missing; {fix}")
    if not isinstance(scenario, dict) or "kind" not in scenario:
        raise ValueError(f"{path}: scenario.kind is missing; add {_REQUIRED['scenario']}")
    for key in spec.keys() & {"methods", "metrics"}:
        spec[key] = _beside(path.parent, spec[key])
    return spec | {"scenario": _beside(path.parent, scenario.pop("kind")), "parameters": scenario}


def read_detection(path: Path) -> dict[str, Any] | None:
    """The further arguments of `js.sweep_detection`, if the spec asks for detection curves."""
    if not isinstance(detection := _read_toml(path).get("detection"), dict | None):
        raise ValueError(f"{path}: detection must be a table; write [detection] and pfa = 1e-4")
    for key in (key for key in detection or () if key not in _DETECTION_KEYS):
        fix = "move it above the tables" if key in _KEYS else suggestion(key, _DETECTION_KEYS)
        raise ValueError(f"{path}: unknown key {key!r} in [detection]; {fix}")
    return detection


def _read_toml(path: Path) -> dict[str, Any]:
    with reporting(path, "is not valid TOML", "correct it"):
        return tomllib.loads(load_text(path))


def _beside(folder: Path, given: Any, is_model: bool = False) -> Any:
    """A function, a model, a table or a list of them, with its files taken from `folder`."""
    if isinstance(given, list):
        return [_beside(folder, one, is_model) for one in given]
    if is_model:
        return folder / given if isinstance(given, str) and (folder / given).is_file() else given
    if isinstance(given, dict):
        named = given.keys() & {"name", "model"}
        return given | {key: _beside(folder, given[key], key == "model") for key in named}
    return str(folder / given) if names_a_file(given) else given


def run(args: Namespace) -> None:
    detection, spec = read_detection(args.spec), read_spec(args.spec)
    join_if_asked(args)
    if detection is not None:
        _run_detection(spec | detection, args.out)
        return
    results = sweep(**spec, out=args.out)
    if not hosts.leads():
        return
    summary = results._summary(arrays=False).drop_vars("mean_steps")
    table = summary.to_dataframe()[list(summary.data_vars)]
    if len(table) <= _SHOWN:
        print(table.to_string(float_format="{:.3f}".format))
    print(f"{table['failed'].sum()} estimates failed; wrote {args.out / 'summary.csv'}")
    if {"snr_loss", "look"} <= set(results.data.variables):
        from jaxshrink.plots import style, sweeps

        try:
            style.save(sweeps.plot_sweep(results, y="snr_loss"), args.out / "snr_loss.png")
            print(f"wrote {args.out / 'snr_loss.png'}")
        except ValueError as error:  # There are too many points for one figure.
            warn(f"no figure is drawn: {error}")


def _run_detection(spec: dict[str, Any], out: Path) -> None:
    # Other sweeps need not wait for matplotlib and SciPy to load.
    from jaxshrink.plots import style
    from jaxshrink.plots.detection import MAX_PANELS, plot_detection
    from jaxshrink.sweeps.detection.curves import sweep_detection

    curves = sweep_detection(**spec, out=out)
    if not hosts.leads():
        return
    written = [out / "detection.csv", out / "detection_pd.csv"]
    thresholds = curves.drop_dims("sinr_db")
    write_rows(written[0], rows_of(thresholds))
    write_rows(written[1], rows_of(curves[["pd", "pd_stderr"]]))
    if (panels := curves.threshold.size // curves.sizes["estimator"]) <= MAX_PANELS:
        written.append(out / "detection.png")
        style.save(plot_detection(curves), written[-1])
    else:
        warn(f"no figure is drawn for {panels} points; draw some of them with js.plot_detection")
    shown = ["trials", "threshold", "pfa_stderr", "required_sinr_db", "required_sinr_stderr_db"]
    shown += ["true_pfa"] * bool(curves.true_pfa.notnull().any())
    if len(table := thresholds.to_dataframe()[shown]) <= _SHOWN:
        print(table.to_string(float_format="{:.4g}".format))
    print(f"wrote {', '.join(map(str, written))}")
