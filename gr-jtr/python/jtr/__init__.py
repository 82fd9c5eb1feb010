"""Joint time and ranging for software-defined radios."""

__version__ = "0.1.0"
