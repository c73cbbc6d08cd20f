import importlib.util
import os
import subprocess
import sys
from pathlib import Path

# Where to install jaxshrink from if it is missing: a checkout, a wheel, or a git+ URL.
CHECKOUTS = [path for path in ("..", "./jaxshrink") if Path(path, "jaxshrink/py.typed").exists()]
SOURCE = os.environ.get("JAXSHRINK_SOURCE", CHECKOUTS[0] if CHECKOUTS else "")

# A clone's own folder can pass for the package, but has no file behind it.
found = importlib.util.find_spec("jaxshrink")
if found is None or found.origin is None:
    if not SOURCE:
        raise SystemExit("jaxshrink is not on PyPI. Upload its wheel, and set SOURCE to that file.")
    subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", SOURCE], check=True)
    importlib.invalidate_caches()
    sys.modules.pop("jaxshrink", None)
