"""The surface of predictions in the Gaussian limit, and the search for its nearest points.

As the coefficients vary, the prediction traces out a surface. In units of the errors, a fit to
Gaussian data is the point of that surface which lies nearest to the data. This package finds such
points, and knows nothing of pyhf or of the distribution of q. There are two kinds of question:

- ``lowest`` looks for all the low minima for one data set, and says how well that is established.
  It uses the closed forms in ``solvable`` or the branch and bound in ``enclosure`` where it can.
- ``nearest`` looks only for the best point, but for thousands of data sets at once. ``solutions``
  builds the statistic q of each from that.

Both use the same starts and the same compiled descent, through ``surface.Surface``.
"""
