"""Maximum-likelihood fits: local ones, the search for the global one, and profile likelihoods.

Each layer uses the one below it. ``profile`` gives q at tested points, and is what the rest of
pyhf-eft calls. ``global_search`` and ``conditional`` choose starts for the global fit and for the
conditional fits. ``search`` runs many starts and keeps the lowest minima. ``local_fit`` takes one
start to a local minimum, with the compiled minimiser in ``newton``.

Throughout, c holds the Wilson coefficients, θ the nuisance parameters, and x both. The deviance is
−2 ln L, up to a constant that depends on the data alone.
"""
