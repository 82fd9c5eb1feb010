"""Emulated ADALM-Plutos, served in the protocol of iiod. Start at `server`."""
