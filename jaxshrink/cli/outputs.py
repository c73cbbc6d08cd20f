"""The result and the figure of `fit`, `scan` and `detect`."""

from argparse import Namespace
from typing import Any

from jaxshrink import files


def check(args: Namespace) -> None:
    """Check --out and --plot before any work, and give a bare --plot its path."""
    files.check_writable(args.out, overwrite=args.force)
    if args.plot is True:
        args.plot = args.out.with_suffix(".png")
    if args.plot:
        files.check_writable(args.plot, (".png", ".pdf", ".svg"), overwrite=args.force)


def save(args: Namespace, entries: dict[str, Any], version: int) -> None:
    named = {"format": f"jaxshrink-{args.command}", "version": version}
    files.write_arrays(args.out, entries | named, overwrite=args.force)
    print(f"wrote {args.out}")


def save_figure(args: Namespace, figure: Any) -> None:
    from jaxshrink.plots import style

    args.plot.parent.mkdir(parents=True, exist_ok=True)
    style.save(figure, args.plot)
    print(f"wrote {args.plot}")
