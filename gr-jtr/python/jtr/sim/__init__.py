"""Simulated clocks, motion, channels and radios."""
