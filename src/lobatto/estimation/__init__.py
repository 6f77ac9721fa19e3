"""Parameters and states from measurements."""
