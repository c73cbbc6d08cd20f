"""Execute the notebooks, or with --sync copy first_cell.py into the first cell of each."""

import argparse
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(HERE.glob("*.ipynb")))
    parser.add_argument("--sync", action="store_true")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="save the executed copies here")
    args = parser.parse_args()
    first_cell = (HERE / "first_cell.py").read_text().strip()
    for path in args.notebooks:
        notebook = nbformat.read(path, as_version=4)
        if args.sync:
            notebook.cells[0].source = first_cell
            nbformat.write(notebook, path)
            continue
        if notebook.cells[0].source != first_cell:
            sys.exit(f"the first cell of {path.name} differs from first_cell.py; run with --sync")
        began = time.monotonic()
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": HERE}}).execute()
        print(f"{path.name} ran in {time.monotonic() - began:.0f} s")
        if args.keep:
            args.keep.mkdir(parents=True, exist_ok=True)
            nbformat.write(notebook, args.keep / path.name)


if __name__ == "__main__":
    main()
