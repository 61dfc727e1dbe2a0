"""Asymptotic distributions of the profile likelihood ratio q. Pure geometry, without pyhf.

The data are a point on the surface of predictions plus unit Gaussian noise, so only the shape of
that surface matters. The cases of the paper (arXiv:2207.01350) are in ``chi2``, ``half_line``,
``wedge`` and ``parabola``. ``sampled`` handles every other surface, and ``shape`` decides which
case applies. ``empirical`` and ``weighted`` are the distributions of toys.
"""

from pyhf_eft.distributions.base import Distribution
from pyhf_eft.distributions.chi2 import ChiSquare
from pyhf_eft.distributions.half_line import Quadratic
from pyhf_eft.distributions.parabola import LinearPlusQuadratic
from pyhf_eft.distributions.wedge import LinearByQuadratic, QuadraticByQuadratic

__all__ = [
    "ChiSquare",
    "Distribution",
    "LinearByQuadratic",
    "LinearPlusQuadratic",
    "Quadratic",
    "QuadraticByQuadratic",
]
