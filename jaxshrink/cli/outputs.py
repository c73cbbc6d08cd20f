"""What the commands that write a result and a figure share."""

from argparse import Namespace
from pathlib import Path


def figure_path(args: Namespace) -> Path | None:
    """Where `--plot` goes, checked before any work."""
    if args.plot is None:
        return None
    path = args.out.with_suffix(".png") if args.plot is True else args.plot
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot writes .png, .pdf or .svg, not {path}")
    if path.exists() and not args.force:
        raise ValueError(f"{path} exists; pass --force to replace it")
    return path
