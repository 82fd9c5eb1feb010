"""gr-jtr's blocks under GNU Radio's namespace: `from gnuradio import jtr`."""

from jtr.blocks import *  # noqa: F403
from jtr.blocks import __all__, failure  # noqa: F401

failure.shorten_script_reports()
del failure
