"""Test inversion: find the values of the coefficients that a test accepts.

``confidence_sets`` and ``cls_limits`` do so for one coefficient. They choose the values to test
with ``line_scan``, and then locate the ends between those values. The method for that depends on
the p-value: ``line_crossings`` if it is exact, ``line_noisy`` if it has a Monte Carlo error, and
``line_stepped`` if it also jumps. ``line_ends`` chooses among the three.

``plane_outlines`` does the same for two coefficients, with the other ``plane_*`` modules.
"""
