import importlib.util
import os
import subprocess
import sys
from pathlib import Path

# Where to install jaxshrink from if it is missing: a checkout, a wheel, or a git+ URL.
SOURCE = os.environ.get("JAXSHRINK_SOURCE", "..")

if importlib.util.find_spec("jaxshrink") is None:
    if SOURCE == ".." and not Path("../jaxshrink/__init__.py").exists():
        raise SystemExit("jaxshrink is not on PyPI. Upload its wheel, and set SOURCE to that file.")
    subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", SOURCE], check=True)
    importlib.invalidate_caches()

# Without a GPU, sweeps use one CPU device for each core.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(os.cpu_count()))
_ = os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
