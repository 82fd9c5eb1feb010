"""The window model: least squares in a window that slides along the log."""
