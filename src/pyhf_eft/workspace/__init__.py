"""Input formats, their validation, and the two pyhf modifiers."""
