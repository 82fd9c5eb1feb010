"""The burst: its frame, its waveform, detection and fine timing."""
