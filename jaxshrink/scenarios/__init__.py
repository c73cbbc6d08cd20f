"""Scenarios: plain functions `(key, snapshots, **parameters) -> Trial`."""

from jaxshrink.scenarios.ring import ring
from jaxshrink.scenarios.stap import stap
from jaxshrink.scenarios.ula import ula

__all__ = ["ring", "stap", "ula"]
