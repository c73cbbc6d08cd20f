"""What must be known of cuSOLVER, the library behind `eigh` on NVIDIA's GPUs.

jaxlib gives a batch of matrices to one of two routines: Jacobi's up to 32 rows, and divide and
conquer above. The second needs a large workspace, and its first releases have a fault.
"""

import importlib

from jaxshrink.plumbing.compiling import default_platform
from jaxshrink.plumbing.notices import warn

JACOBI_ROWS = 32
BATCHED = 11, 7, 1
"""The first version whose second routine takes a whole batch, and not one matrix at a time."""
MENDED = 11, 7, 3
"""Before its build 11.7.3.90, that routine gives wrong eigenvectors if its workspace has been used
before: see github.com/pytorch/pytorch/issues/192483."""
FAULT = (
    "can give wrong eigenvectors for N > 32, so jaxshrink takes SVDs there, one at a time, which "
    "is slow; upgrade with pip install 'nvidia-cusolver-cu12>=11.7.3.90'"
)

# The workspace of one matrix, from public reports: a fixed part for each routine, in bytes. The
# copies of the matrix are a margin above the two that LAPACK's divide and conquer needs.
_JACOBI_BYTES, _DIVIDING_BYTES, _DIVIDING_COPIES = 17_000, 1_850_000, 4


def version() -> tuple[int, ...] | None:
    """None without JAX's CUDA plugin, and () if the plugin cannot tell."""
    try:  # JAX has no public name for its CUDA plugin's module of versions.
        versions = importlib.import_module("jax._src.lib").cuda_versions
        if versions is None:
            return None
        number = versions.cusolver_get_version()
    except (ImportError, AttributeError, RuntimeError):
        return ()
    return number // 1000, number // 100 % 10, number % 100


def avoids_eigh(rows: int) -> bool:
    """Whether matrices of this size would go to the faulty routine."""
    faulty = rows > JACOBI_ROWS and BATCHED <= (version() or ()) < MENDED
    if faulty and default_platform() == "gpu":
        warn(f"this version of cuSOLVER {FAULT}")
    return faulty


def workspace(rows: int) -> int:
    """The bytes that `eigh` takes for each complex128 matrix, which XLA's figures leave out."""
    if rows <= JACOBI_ROWS:
        return _JACOBI_BYTES
    return _DIVIDING_BYTES + _DIVIDING_COPIES * 16 * rows**2
