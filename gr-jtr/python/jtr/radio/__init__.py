"""Sources and sinks of samples, behind one small interface."""
