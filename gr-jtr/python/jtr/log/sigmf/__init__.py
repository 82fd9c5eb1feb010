"""Reading SigMF recordings."""
