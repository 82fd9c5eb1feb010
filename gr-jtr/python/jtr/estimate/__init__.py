"""Clocks, ranges and positions from exchange logs."""
