"""Test inversion: find the values of the coefficients that a test accepts.

``confidence_sets`` and ``cls_limits`` do so for one coefficient. They choose the values to test
with ``line_scan``, and then locate the ends between those values. The method for that depends on
the p-value: ``line_crossings`` if it is exact, ``line_sampled`` if it is a sampled integral, and
``line_pooled`` if it comes from toys. ``line_guide`` steers the last two, and ``line_ends``
chooses.

``plane_outlines`` does the same for two coefficients, with the other ``plane_*`` modules.
"""
