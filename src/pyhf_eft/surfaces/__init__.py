"""The surface of predictions in the Gaussian limit, and the search for its nearest points.

A fit to Gaussian data is the point of this surface that lies nearest to the data. This package
finds such points. It knows nothing of pyhf or of the distribution of q.
"""
