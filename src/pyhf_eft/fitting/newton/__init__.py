"""The compiled minimiser of HistFactory likelihoods: a Gauss–Newton method with a trust region.

It minimises −ln L over x = (c, θ), subject to the bounds of the parameters and to non-negative
yields. It finds a local minimum, and says whether it has converged.

- ``minimiser`` is the interface toward Python. Start reading there.
- ``descent`` accepts or rejects each step, and ``steps`` proposes the next one.
- ``hessian`` solves for the Newton step, and ``memory`` corrects it as in L-BFGS.
- ``active_set`` keeps the step within the bounds, and the yields non-negative.
- ``runaway`` takes steps in logarithms where a coefficient runs off to infinity.
- ``basis`` has the chain rule for the coefficients, and ``state`` has the arrays of all of them.
"""
