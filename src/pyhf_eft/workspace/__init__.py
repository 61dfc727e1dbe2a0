"""Workspaces and Gaussian measurements: their files, their validation and their pyhf models."""
