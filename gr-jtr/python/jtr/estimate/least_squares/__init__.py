"""MGLS and MPLS: straight-line clocks and polynomial ranges, with their bounds. Start at `solve`."""
