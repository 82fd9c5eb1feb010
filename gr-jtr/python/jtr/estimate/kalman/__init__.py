"""One link's Kalman filter: its model, the filter, the smoother, fault handling and the noise fit."""
