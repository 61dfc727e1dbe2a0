"""Edit workspaces and derive terms. The public names are in ``pyhf_eft.build``."""
