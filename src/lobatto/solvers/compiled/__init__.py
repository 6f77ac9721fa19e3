"""The condensed fast path in C, for ``compile=True`` and for exported controllers."""
