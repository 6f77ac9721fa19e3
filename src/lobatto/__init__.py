"""Lobatto: write a DAE model once, then simulate it, fit it, estimate its state and control it."""

__version__ = "0.1.0"
