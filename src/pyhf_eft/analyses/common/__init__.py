"""What all analyses share: the options that change a model, and the record in a result."""
