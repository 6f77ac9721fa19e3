"""Collocation matrices, meshes, losses, and the one transcription of a DAE into stages."""
