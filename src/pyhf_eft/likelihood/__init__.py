"""Likelihood values, derivatives and local fits, in NumPy with a leading batch axis."""
