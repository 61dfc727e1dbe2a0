"""The parts of ``fit`` and ``impacts``: errors, yields, goodness of fit, and varied sets."""
