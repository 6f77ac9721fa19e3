"""Tables as people save them, signals and their hold, and test signals."""
