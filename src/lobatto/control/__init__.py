"""Model predictive control and the closed loop."""
