"""The likelihoods: predictions, −2 ln L, their derivatives, and the Fisher information.

``base`` is the interface that fits and tests use, and ``prepare`` builds a likelihood from a model.
``gaussian`` implements it for a Gaussian measurement, and ``histfactory`` for counts. Arrays have
one row for each point that is evaluated.
"""
