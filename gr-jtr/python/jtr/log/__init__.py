"""Exact time, stamps, exchange logs and their files."""
