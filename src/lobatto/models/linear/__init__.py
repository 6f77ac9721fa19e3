"""Linear models from matrices, transfer functions and ARX polynomials."""
