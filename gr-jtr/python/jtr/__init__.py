"""Joint time and ranging for software-defined radios.

The names listed in `__init__.pyi`, and `jtr.blocks`, are the public API; every module below is private.
"""

import lazy_loader

__version__ = "0.1.0"

# Loaded on first use, so that `jtr --help` does not wait for SciPy and nothing needs libiio until it opens a radio.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
