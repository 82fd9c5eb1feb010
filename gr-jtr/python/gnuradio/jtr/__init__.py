"""gr-jtr's blocks under GNU Radio's namespace: `from gnuradio import jtr`."""
