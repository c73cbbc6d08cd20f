"""Choosing the precision for a stretch of code, without touching JAX's global setting."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental


def double_precision(enabled: bool) -> AbstractContextManager[Any]:
    """A context, local to the thread, in which JAX's default types are 64-bit or 32-bit."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # It moved in JAX 0.8.
    return home.enable_x64(enabled)
