"""The pyhf model of a workspace: the added modifiers, their parameters, and their checks."""
