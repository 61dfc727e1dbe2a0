"""What all analyses share: the options that change a model, and the common fields of results."""
