"""Build, from a fit, the surface whose shape sets the asymptotic distribution of q (paper §5.2)."""

from __future__ import annotations

import numpy as np

from pyhf_eft.distributions.shape import Geometry
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.hypothesis.mean_shift import mean_shift
from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import Ratios


def geometry_at(truth: Fit, box: Box, point: Array, shifted: bool) -> Geometry:
    """The surface for a test of ``point``, on data generated at the fit ``truth``.

    The information is that of the Asimov data at the fit. ``point`` holds the first
    coefficients; the rest are profiled. ``shifted`` adds the mean shift.
    """
    root, basis = truth.information.search_root, truth.likelihood.basis
    return Geometry(
        powers=basis.powers,
        root=root,
        lower=box.lower,
        upper=box.upper,
        tested=np.arange(len(truth.c)) < len(point),
        point=np.concatenate([point, truth.c[len(point) :]]),
        truth=truth.c,
        offset=mean_shift(truth) if shifted and len(truth.theta) else np.zeros(len(root)),
        reduced=not truth.information.is_sparse,
        ratios=basis if isinstance(basis, Ratios) else None,
    )
