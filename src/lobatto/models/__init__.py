"""The DAE and its expressions, ready-made models, and the readers of model files."""
