"""The kinds of scenario: those that a spec can name, with their parameters' signs, and a user's."""

from collections.abc import Callable
from typing import Any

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


class FromData:
    """A scenario that is a pytree of its arrays, so that a program takes them as input.

    They are then no constants for the compiler, and data of the same shapes share one program.
    """

    def check(self, snapshots: int, **parameters: Any) -> None:
        """Raise for values that the data rule out. A program, which traces them, could not."""
