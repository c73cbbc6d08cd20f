"""The one source of the version, for the wheel and stored runs. A test holds CITATION.cff to it."""

__version__ = "0.3.0"
