"""Import HEPData tables as a Gaussian measurement.

``measurement`` is the entry point. ``columns``, ``matrices`` and ``breakdowns`` read the tables,
``bins`` matches their bins, and ``errors`` and ``sources`` build the covariance.
"""
