"""Optimal control and static optimisation, as descriptions over the one transcription."""
