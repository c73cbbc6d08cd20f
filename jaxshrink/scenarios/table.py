"""The scenarios that a spec can name, and the parameters that cannot be negative."""

from collections.abc import Callable

from jaxshrink.core.types import Trial
from jaxshrink.scenarios.stap import stap
from jaxshrink.scenarios.ula import ula

SCENARIOS: dict[str, Callable[..., Trial]] = {"ula": ula, "stap": stap}

POSITIVE = {"noise_power", "texture_shape", "spacing"}
NOT_NEGATIVE = {"target_error"}
