"""What figures and tables call a sweep's parameters and methods."""

from collections.abc import Iterable

from jaxshrink.methods.table import METHODS

_SYMBOLS = {"snapshots": "L", "sensors": "N"}
_LOOKS = {"dopplers": "Normalised Doppler frequency"}
_ACRONYMS = {"snr", "inr", "cnr", "jnr", "sinr", "nmse", "mse", "rmse", "doa"}
_UNITS = {"db": "dB", "deg": "°", "hz": "Hz", "ms": "ms"}


def in_words(name: str) -> str:
    """An axis's label from a name such as `snr_db` or `pointing_error_deg`."""
    if name in _LOOKS:
        return _LOOKS[name]
    if name in _SYMBOLS:
        return f"{name.capitalize()} {_SYMBOLS[name]}"
    words, unit = _split(name)
    return words[:1].upper() + words[1:] + (f" ({unit})" if unit else "")


def with_value(name: str, value: object) -> str:
    """A setting such as "L = 20" or "SNR = 10 dB"."""
    words, unit = _split((_SYMBOLS | {"pfa": "Pfa"}).get(name, name))
    return f"{words} = {number(value)}{unit if unit == '°' else f' {unit}'}".rstrip()


def with_values(settings: Iterable[tuple[str, object]]) -> str:
    return ", ".join(with_value(*pair) for pair in settings)


def listing(names: list[str], most: int = 3) -> str:
    rest = len(names) - most
    return "; ".join(names[:most]) + (f"; and {rest} more" if rest > 0 else "")


def number(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _split(name: str) -> tuple[str, str]:
    *words, last = name.split("_")
    unit = _UNITS.get(last, "") if words else ""
    words += [] if unit else [last]
    return " ".join(word.upper() if word in _ACRONYMS else word for word in words), unit


def title(label: str) -> str:
    """A method's label, with a built-in name at its start written as in print."""
    name, space, options = label.partition(" ")
    return METHODS[name].title + space + options if name in METHODS else label
