"""Execute the notebooks, and with --save store their outputs. --sync renews the first cells."""

import argparse
import base64
import io
import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

HERE = Path(__file__).parent


def trimmed(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Without timings or what went to stderr, and with each picture in 64 colours."""
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.metadata.pop("execution", None)
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (
            output.data for output in cell.outputs if "image/png" in output.get("data", ())
        ):
            picture, packed = (
                Image.open(io.BytesIO(base64.b64decode(data["image/png"]))),
                io.BytesIO(),
            )
            picture.convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(
                packed, "png", optimize=True
            )
            data["image/png"] = base64.b64encode(packed.getvalue()).decode()
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(HERE.glob("*.ipynb")))
    parser.add_argument("--sync", action="store_true")
    parser.add_argument("--save", action="store_true")
    args = parser.parse_args()
    if args.save:  # No picture of the measured frame may be stored.
        os.environ["JAXSHRINK_RADAR"] = "simulated"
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
        if args.save:
            nbformat.write(trimmed(notebook), path)


if __name__ == "__main__":
    main()
