"""The compiled minimiser of HistFactory likelihoods: Newton steps that respect bounds and yields.

It minimises −ln L over x = (c, θ). ``hessian`` solves for a step, ``walls`` keeps it within the
bounds and the yields above 0, ``memory`` learns the curvature that the Hessian leaves out,
``descent`` decides what to try next, and ``minimiser`` is the face toward Python.
"""
