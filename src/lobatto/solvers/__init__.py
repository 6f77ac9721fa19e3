"""The solvers of a transcribed problem, and the diagnosis of their failures."""
