"""Maximum-likelihood fits: local, global, and profiled at tested points."""
