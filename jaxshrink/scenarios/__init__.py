"""Scenarios: plain functions `(key, snapshots, **parameters) -> Trial`."""

from jaxshrink.scenarios.stap import stap
from jaxshrink.scenarios.ula import ula

__all__ = ["stap", "ula"]
