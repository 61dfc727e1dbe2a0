"""Combine's physics models, which say how the parameters of interest scale each process."""
