"""The compiled descent to the nearest point of a surface, for eight starts at once."""
