"""Tracking with clocks and ranges that wander: a Kalman filter and smoother for each link, and a network on top."""
