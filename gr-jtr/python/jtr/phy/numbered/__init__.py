"""The numbered burst of snapshot mode: its waveform, the cycle that holds it, and its receiver."""
