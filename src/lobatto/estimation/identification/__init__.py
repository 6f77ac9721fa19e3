"""Linear models found from data alone."""
