"""A controller as a C library or an FMU that needs no Python. See docs/export.md."""
