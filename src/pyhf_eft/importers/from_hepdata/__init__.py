"""HEPData tables: ``columns`` and ``matrices`` read them, and ``errors`` makes the covariance."""
