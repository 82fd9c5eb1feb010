"""Monte Carlo sweeps and planning, beside the Cramér-Rao bound."""
