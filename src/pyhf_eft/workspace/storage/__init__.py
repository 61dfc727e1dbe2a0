"""Documents as plain data: how they are read, checked against their schema, and written."""
