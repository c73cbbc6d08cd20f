"""Scenarios: plain functions `(key, snapshots, **parameters) -> Trial`."""

from jaxshrink.scenarios.recording import from_recording
from jaxshrink.scenarios.responses import from_responses
from jaxshrink.scenarios.stap import stap
from jaxshrink.scenarios.waves import ring, ula

__all__ = ["from_recording", "from_responses", "ring", "stap", "ula"]
