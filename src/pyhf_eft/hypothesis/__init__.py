"""The test statistics, their distribution by each method, and the checks of its assumptions.

``statistic`` has the p-value and CLs, for the statistics in ``two_sided`` and ``one_sided``. Their
distribution comes from ``asymptotic`` or from ``toys``. ``assumptions`` says when the asymptotic
one does not hold, and ``auto`` then moves on to a costlier method.
"""
