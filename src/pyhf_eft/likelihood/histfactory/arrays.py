"""The arrays on which the compiled likelihood works.

A *cell* is one sample in one bin. A *column* is one of the monomials, the shared nuisance
parameters, those local to one bin, or the fixed ones, in that order. Eight points are evaluated at
once, each in one *lane* of a SIMD vector. The *odd* part of a variation is (up − down)/2, and its
*even* part is (up + down)/2 − nominal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.compiled.lanes import WIDTH, empty_lanes
from pyhf_eft.likelihood.information import Layout
from pyhf_eft.likelihood.sparsity import Sparsity
from pyhf_eft.polynomial import Array


class Sparse(NamedTuple):
    """A sparse table. The entries of row i are those from ``start[i]`` up to ``start[i + 1]``."""

    start: Array
    column: Array
    #: One row of numbers for each entry.
    values: Array


class CombineTables(NamedTuple):
    """Combine's modifiers in a model, as arrays; see ``combine_yields`` for the terms."""

    #: Whether the model has any of these modifiers.
    used: bool
    #: For each curve: its column, and 1 / region.
    curve_column: Array
    curve_steepness: Array
    #: For a curve that is the logarithm of a ratefactor's base, its ``base_parts``. Otherwise
    #: zeros.
    curve_base: Array
    #: The lognormals of the samples, and the morphs that move the cells; see ``variations``.
    lognormals: Sparse
    morphs: Sparse
    #: For each sample: its sign, whether it morphs as a logarithm, and the sum to keep, or 0.
    sign: Array
    is_log: Array
    total: Array
    #: For each sample: whether its morphs leave its sum alone as long as no bin is cut.
    keeps_sum: Array
    #: ``restoring`` lists the curves of the morphs of each block in which a sample is rescaled to
    #: keep its sum. ``restoring_entry`` gives the place in that table of each entry of ``morphs``.
    restoring: Sparse
    restoring_entry: Array
    #: For each cell, the yield below which a morph is smoothly cut off, so that it cannot change
    #: sign.
    corner: Array
    #: For each cell: the column and the size of each binerror.
    error_start: Array
    error_column: Array
    error_size: Array


class Tables(NamedTuple):
    """A model as arrays. Cells are ordered by channel, then by bin, then by sample."""

    #: The first bin and the first sample of each channel, and then the number of all.
    channel_bins: Array
    channel_samples: Array
    #: For each cell: its nominal yield, and the constant of its EFT factor.
    nominal: Array
    constant: Array
    #: For each cell: the factor of each monomial; the odd and even part of each histosys; and
    #: its normfactor, lumi, staterror, shapesys and shapefactor parameters.
    terms: Sparse
    histosys: Sparse
    factors: Sparse
    #: For each sample of each channel.
    normsys: Sparse
    #: The first local parameter of each bin, and then the number of all.
    bin_locals: Array
    #: The values of the fixed parameters, and the columns that have a histosys.
    fixed: Array
    shifting: Array
    histosys_code: int
    #: The |α| up to which a normsys is a polynomial: 1 for interpolation code 4, and 0 for code 1.
    normsys_edge: float
    #: The values to which pyhf raises lower yields of a sample and of a bin, or −∞ if it does not.
    clip_sample: float
    clip_bin: float
    #: The number of sample names: pyhf clips a sample also in the channels that lack it.
    sample_names: int
    combine: CombineTables


class Points(NamedTuple):
    """The points at which to evaluate, one row each, and the arrays that receive the results."""

    m: Array
    theta: Array
    #: ∂(−ln L)/∂rate of each bin, as far as it is known. It weights ``bend`` and ``even``.
    force: Array
    rates: Array
    #: ∂rates/∂(m, shared θ) by bin, as ``sparsity`` stores it, and ∂rate/∂θ of each local parameter
    #: in its own bin.
    jacobian: Array
    local: Array
    #: For each monomial and shared θ: Σ force × ∂²rate/∂θ², and Σ force × the mean change of the
    #: rate between the up and the down variation.
    bend: Array
    even: Array
    #: The data of each point if its bin errors are to be solved for, and else no columns.
    data: Array
    sparsity: Sparsity

    @classmethod
    def empty(cls, rows: int, monomials: int, layout: Layout, data: int, slopes: bool) -> Points:
        """Allocate the arrays for this many points. Without ``slopes`` the Jacobians are empty."""
        bins, local, columns = layout.size, len(layout.bins), monomials + layout.shared
        jacobian = bins * slopes, columns - layout.sparsity.omitted
        shapes = [(monomials,), (layout.shared + local,), (bins,), (bins,), jacobian, (local,)]
        arrays = (np.zeros((rows, *shape)) for shape in (*shapes, (columns,), (columns,), (data,)))
        return cls._make([*arrays, layout.sparsity])


class CombineScratch(NamedTuple):
    """The working memory for Combine's modifiers. Each entry holds one number for each lane."""

    #: Two for each curve: θ and the curve's value.
    curves: Array
    #: By curve: its two derivatives in θ, and Σ force × ∂rate/∂curve.
    slope: Array
    bend: Array
    load: Array
    #: By curve: Σ force × the part of ∂²rate/∂θ² that comes from a cut or an exponential.
    nonlinear_bend: Array
    #: By cell: its morphed yield, and two derivatives of that in the sum of its morphs.
    shape: Array
    shape_slope: Array
    shape_bend: Array
    #: By sample: the factor that restores its sum. For each entry of ``restoring``, and each sample
    #: of its block: ∂ln(that)/∂θ.
    ratio: Array
    restoring: Array
    #: By sample: whether that factor depends on its morphs.
    is_rescaled: Array
    #: Three for each sample, in the current bin: its yield before any factor, the product of the
    #: parameters that multiply it, and its EFT factor.
    factors: Array
    #: By sample, in the current bin: its yield, and the derivative of that in ``shape``.
    yields: Array
    by_shape: Array

    @classmethod
    def of(cls, tables: CombineTables) -> CombineScratch:
        """Allocate the working memory for one model."""
        curves, cells, samples = len(tables.curve_column), len(tables.corner), len(tables.sign)
        sizes = [2 * curves, *[curves] * 4, *[cells] * 3, samples]
        sizes.append(WIDTH * len(tables.restoring.column))
        in_a_bin = map(empty_lanes, [3 * samples, samples, samples])
        return cls._make([*map(empty_lanes, sizes), np.zeros(samples, dtype=bool), *in_a_bin])


class Scratch(NamedTuple):
    """The working memory of the kernel. Each entry holds one number for each lane."""

    #: By column: its value, the four ``histosys_parts``, ∂rate/∂column in the current bin, and
    #: the sums for ``Points.bend`` and ``Points.even``.
    x: Array
    parts: Array
    slope: Array
    bend: Array
    even: Array
    #: By sample: the product of its normsys, and Σ force × yield. By normsys: F′/F and F″/F.
    norm: Array
    load: Array
    norm_slopes: Array
    #: By bin: ``Points.force`` and the rates.
    force: Array
    rates: Array
    #: By column of ``Points.data``.
    data: Array
    #: Eight columns on their way between the lanes and the rows of ``Points``.
    turned: Array
    combine: CombineScratch

    @classmethod
    def of(cls, tables: Tables, points: Points) -> Scratch:
        """Allocate the working memory for one model."""
        columns = points.m.shape[1] + points.theta.shape[1] + len(tables.fixed)
        samples, bins = int(tables.channel_samples[-1]), int(tables.channel_bins[-1])
        sizes = [columns, 4 * columns, columns, columns, columns, samples, samples]
        sizes += [2 * len(tables.normsys.column), bins, bins, points.data.shape[1], WIDTH]
        # Each part is followed by spare vectors, since ``compiled/rows.py`` works in whole blocks.
        parts = [empty_lanes(size + WIDTH)[:size] for size in sizes]
        return cls._make([*parts, CombineScratch.of(tables.combine)])
