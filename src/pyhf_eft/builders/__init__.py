"""Editing workspaces and deriving terms. The public names are in ``pyhf_eft.build``."""
