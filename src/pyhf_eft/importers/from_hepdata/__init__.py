"""Import HEPData tables as a Gaussian measurement.

``measurement`` is the entry point. ``cells``, ``columns``, ``matrices`` and ``breakdowns`` read the
tables, and ``bins`` matches their bins. ``errors`` builds the covariance from the ``replacement``
of errors by matrices and from the other ``sources``.
"""
