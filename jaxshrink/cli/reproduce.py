"""`jaxshrink reproduce`: the paper's six figures."""

from argparse import Namespace
from pathlib import Path

from jaxshrink.core.precision import has_double
from jaxshrink.plots import paper as plots
from jaxshrink.plots import style
from jaxshrink.plots.sweeps import plot_sweep
from jaxshrink.plumbing import storage
from jaxshrink.studies import paper
from jaxshrink.sweeps.reading.tables import write_summary
from jaxshrink.sweeps.sweep import sweep

_FIGURES = ("1-identity", "2-trade-off", "3-knowledge", "4-distance", "5-rho", "6-stap")


def run(args: Namespace) -> None:
    folder = args.out or Path("out", "quick" if args.quick else "paper")
    names = [f"figure{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf")]
    found = set(storage.contents(folder))
    if (clash := found & {*names, "summary.csv"}) and not found & set(paper.STUDIES):
        raise ValueError(f"{folder} holds another {min(clash)}; choose another folder with --out")
    cuts = paper.QUICK if args.quick else {}
    studies = {name: full | cuts.get(name, {}) for name, full in paper.STUDIES.items()}
    precision = "double" if has_double() else "single"
    if precision == "single":
        print(
            "a TPU has no complex128: the sweeps run there in single precision, and figures 2, 4 "
            "and 5 in double on the host's CPU"
        )
    results = {
        name: sweep(**study, precision=precision, name=name, out=folder / name)
        for name, study in studies.items()
    }
    chosen = results["gaussian-identity"].data.rho.sel(snapshots=10)
    chosen = chosen.isel(sensors=0, missing_dims="ignore")  # N = 20.
    choices = {method: chosen.sel(estimator=method).values for method in paper.TUNED}
    oracle = results["stap"].data.rho.sel(snapshots=128, estimator="ste-oracle").values
    errors, losses = paper.trade_off(studies["gaussian-identity"], 10)
    course = paper.course(studies["stap"], 128)
    figures = (
        plot_sweep(results["gaussian-identity"], "snapshots"),
        plots.plot_trade_off(paper.RHO, errors, losses, choices),
        plot_sweep(results["gaussian-knowledge"], "snapshots"),
        plots.plot_distances(course.distance),
        plots.plot_rhos(course.rho, oracle),
        plot_sweep(results["stap"], "snapshots", ratio="SCNR"),
    )
    for name, figure in zip(_FIGURES, figures, strict=True):
        for kind in ("png", "pdf"):
            style.save(figure, folder / f"figure{name}.{kind}")
    write_summary(folder / "summary.csv", results.values())
    for name, result in results.items():
        total = result.summary()[["failed", "trials"]].sum()
        print(f"{name}: {int(total.failed)} of {int(total.trials):,} estimates failed")
    print(f"wrote six figures and summary.csv to {folder}")
