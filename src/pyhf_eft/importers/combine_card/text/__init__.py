"""Parse the text of datacards. ``parser`` is the entry point, and ``card`` has its result."""
