"""The scenarios that a spec can name, and the parameters that cannot be negative."""

from collections.abc import Callable

from jaxshrink.core.trial import Trial
from jaxshrink.scenarios.stap import stap
from jaxshrink.scenarios.waves import ring, ula

SCENARIOS: dict[str, Callable[..., Trial]] = {"ula": ula, "stap": stap, "ring": ring}

POSITIVE = {"noise_power", "texture_shape", "spacing", "sector_deg"}
NOT_NEGATIVE = {"target_error", "gain_error", "phase_error_deg", "position_error"}
NOT_NEGATIVE |= {"angle_error_deg", "pointing_spread_deg", "scattering_deg", "doppler_spread"}


def is_ours(scenario: Callable[..., Trial]) -> bool:
    """Whether the package's own code decides its draws, with no user's code or data."""
    # A wrapper may copy a function's `__module__`, but it has its own globals.
    return getattr(scenario, "__globals__", {}).get("__name__", "").startswith("jaxshrink.")
