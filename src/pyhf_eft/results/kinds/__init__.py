"""The result of each analysis, with the table that prints it."""
