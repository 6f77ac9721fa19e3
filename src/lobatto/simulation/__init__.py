"""Simulation, steady states and linearisation."""
