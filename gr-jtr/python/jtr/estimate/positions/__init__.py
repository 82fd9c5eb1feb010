"""Positions from ranges: `api` follows nodes through time, and `scaling` lays out a matrix of ranges."""

from jtr.estimate.positions.scaling import relative_positions

__all__ = ["relative_positions"]
