"""The trees: their shape, and everything that builds or changes them."""
