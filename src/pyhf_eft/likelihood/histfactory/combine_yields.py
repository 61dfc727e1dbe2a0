"""The compiled form of ``lognormal``, ``morph`` and ``binerror``, for eight points at once.

A lognormal or a morph changes a yield, or its logarithm, by odd × θ + even × curve, where odd and
even are two numbers. The *curve* is smooth_abs(θ / region), which is the absolute value with its
corner rounded off within |θ| < region. Many samples of a datacard share the same curve, so each
curve is evaluated once. A ``ratefactor`` with a power or two widths is treated as a lognormal whose
curve is the logarithm of its base.

``arrays.py`` defines cells and columns, and every field of the tables and of the working memory.
``variations.py`` defines the blocks of samples. A *slope* is a first derivative, and a *bend* is a
second one.
"""

from __future__ import annotations

import math

from pyhf_eft.compiled.exponential import exp
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import (
    WIDTH,
    Lanes,
    absolute,
    add_up,
    any_lane,
    lanes,
    spread,
    where,
    zero_block,
)
from pyhf_eft.likelihood.histfactory.arrays import (
    CombineScratch,
    CombineTables,
    Scratch,
    Tables,
)
from pyhf_eft.likelihood.histfactory.interpolation import CODE0, CODE4P, histosys_parts
from pyhf_eft.likelihood.histfactory.variations import BLOCK, add_changes, slope_of, weighted_parts
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.pyhf_model.combine_modifiers import LEAST_BASE

#: The least second derivative of smooth_abs divided by its greatest. They are −1.25 at ±0.82, and
#: 3.75 at 0.
_MIN_CURVATURE_RATIO = -1 / 3


@compiled
def morph_samples(tables: Tables, scratch: Scratch) -> None:
    """Multiply the lognormals into the norm of each sample, and morph its cells."""
    combine, work = tables.combine, scratch.combine
    for c in range(len(combine.curve_column)):
        theta, steep = lanes(scratch.x)[combine.curve_column[c]], combine.curve_steepness[c]
        _, even, slope, bend = histosys_parts(theta * steep, CODE4P)
        lanes(work.curves)[2 * c], lanes(work.curves)[2 * c + 1] = theta, even
        lanes(work.slope)[c], lanes(work.bend)[c] = slope * steep, bend * (steep * steep)
        lanes(work.load)[c] = lanes(work.nonlinear_bend)[c] = 0.0
        if _is_logarithm(combine, c):
            _take_logarithm(combine.curve_base[c], work, c)
    first = 0
    for channel in range(len(tables.channel_bins) - 1):
        low, high = tables.channel_samples[channel], tables.channel_samples[channel + 1]
        stride = high - low
        end = first + stride * (tables.channel_bins[channel + 1] - tables.channel_bins[channel])
        for sample in range(low, high, BLOCK):
            count, cell = min(high - sample, BLOCK), first + sample - low
            _multiply_lognormals(combine, scratch, sample, count)
            for other in range(cell, end, stride):
                _sum_morphs(combine, work, other, count)
            for place in range(count):
                _morph(combine, work, tables.nominal, sample, place, cell, end, stride)
        first = end


@compiled
def _multiply_lognormals(combine: CombineTables, scratch: Scratch, sample: int, count: int) -> None:
    """Multiply the lognormals into the norms of the block of ``count`` samples from this one on."""
    if combine.lognormals.start[sample] < combine.lognormals.start[sample + 1]:
        exponents = zero_block()
        add_changes(exponents, combine.lognormals, sample, scratch.combine)
        for i in range(BLOCK):
            if i < count:
                lanes(scratch.norm)[sample + i] *= exp(exponents[i])


@compiled
def _sum_morphs(combine: CombineTables, work: CombineScratch, cell: int, count: int) -> None:
    """Put the sum of its morphs into ``work.shape``, for the ``count`` cells of a block."""
    changes = zero_block()
    add_changes(changes, combine.morphs, cell, work)
    for i in range(BLOCK):
        if i < count:
            lanes(work.shape)[cell + i] = changes[i]


@compiled
def _is_logarithm(combine: CombineTables, c: int) -> bool:
    """Whether a curve is the logarithm of a ratefactor's base. No other curve has a base."""
    return bool(combine.curve_base[c, 1] > 0)


@compiled
def _take_logarithm(parts: Array, work: CombineScratch, c: int) -> None:
    """Replace a curve and its derivatives by those of ln(start + odd × θ + even × curve)."""
    start, odd, even = parts[0], parts[1], parts[2]
    for lane in range(WIDTH):
        base = start + odd * work.curves[2 * c, lane] + even * work.curves[2 * c + 1, lane]
        inverse = 1 / base if base > LEAST_BASE else 0.0
        slope = (odd + even * work.slope[c, lane]) * inverse
        work.curves[2 * c + 1, lane] = math.log(max(base, LEAST_BASE))
        work.bend[c, lane] = even * work.bend[c, lane] * inverse - slope * slope
        work.slope[c, lane] = slope


@compiled
def _morph(
    combine: CombineTables,
    work: CombineScratch,
    nominal: Array,
    leader: int,
    place: int,
    first: int,
    end: int,
    stride: int,
) -> None:
    """Turn the sums of one sample's morphs into its yields.

    If the sample must keep its nominal sum, also compute the factor that restores that sum, and the
    derivatives of that factor.

    The sample is at ``place`` in the block that starts with the sample ``leader``. That one has the
    cells from ``first`` up to ``end``, in steps of ``stride``.
    """
    sample, morphs, total, cut = leader + place, combine.morphs, spread(0.0), spread(0.0)
    for cell in range(first + place, end, stride):
        change = lanes(work.shape)[cell]
        if combine.is_log[sample]:
            start = 0.0 if combine.sign[sample] * nominal[cell] < 0 else nominal[cell]
            shape = shape_slope = shape_bend = start * exp(change)
        else:
            shape, shape_slope, shape_bend = _cut(
                nominal[cell] + change, combine.sign[sample], combine.corner[cell]
            )
            cut += 1.0 - shape_slope
        lanes(work.shape)[cell], lanes(work.shape_slope)[cell], lanes(work.shape_bend)[cell] = (
            shape,
            shape_slope,
            shape_bend,
        )
        total += shape
    lanes(work.ratio)[sample] = 1.0
    work.is_rescaled[sample] = False
    if combine.total[sample] == 0:
        return
    lanes(work.ratio)[sample] = combine.total[sample] / total
    if combine.keeps_sum[sample] and add_up(cut) == 0:
        return
    work.is_rescaled[sample] = True
    for e in range(combine.restoring.start[leader], combine.restoring.start[leader + 1]):
        lanes(work.restoring)[BLOCK * e + place] = 0.0
    for cell in range(first, end, stride):
        share = lanes(work.shape_slope)[cell + place] / total
        for e in range(morphs.start[cell], morphs.start[cell + 1]):
            at = BLOCK * combine.restoring_entry[e] + place
            lanes(work.restoring)[at] -= share * slope_of(morphs, e, place, work)


@compiled
def _cut(value: Lanes, sign: float, corner: float) -> tuple[Lanes, Lanes, Lanes]:
    """Return the value, smoothly cut off at 0 so that it keeps this sign, and two derivatives."""
    steep = 0.5 / corner if corner > 0 else 0.0
    is_whole, depth = sign * value >= corner, sign * value + corner
    depth = where(depth > 0.0, depth, 0.0)
    return (
        where(is_whole, value, (0.5 * sign * steep) * depth * depth),
        where(is_whole, 1.0, steep * depth),
        where(is_whole, 0.0, where(depth > 0.0, sign * steep, 0.0)),
    )


@compiled
def morphed_cell(work: CombineScratch, cell: int, sample: int) -> Lanes:
    """Return a cell's yield after morphing, which takes the place of its nominal yield."""
    return lanes(work.shape)[cell] * lanes(work.ratio)[sample]


@compiled
def error_shift(combine: CombineTables, scratch: Scratch, cell: int) -> Lanes:
    """Return what the binerrors add to a cell's morphed yield."""
    shift = spread(0.0)
    for e in range(combine.error_start[cell], combine.error_start[cell + 1]):
        shift += combine.error_size[e] * lanes(scratch.x)[combine.error_column[e]]
    return shift


@compiled
def add_error_slopes(combine: CombineTables, scratch: Scratch, cell: int, by_base: Lanes) -> None:
    """Add the derivatives in the binerrors of a cell whose factors have the product ``by_base``."""
    for e in range(combine.error_start[cell], combine.error_start[cell + 1]):
        lanes(scratch.slope)[combine.error_column[e]] += by_base * combine.error_size[e]


@compiled
def add_slopes(
    combine: CombineTables, scratch: Scratch, b: int, first: int, low: int, high: int
) -> None:
    """Add the derivatives through the curves of one bin, whose cells start at ``first``.

    ``CombineScratch.yields`` and ``by_shape`` must be set for its samples, ``low`` to ``high``.
    """
    work, morphs, lognormals = scratch.combine, combine.morphs, combine.lognormals
    slope, columns, force = lanes(scratch.slope), combine.curve_column, lanes(scratch.force)[b]
    for offset in range(0, high - low, BLOCK):
        sample, cell, count = low + offset, first + offset, min(high - low - offset, BLOCK)
        weights = zero_block()
        for i in range(BLOCK):
            if i < count:
                weights[i] = lanes(work.yields)[offset + i]
        for e in range(lognormals.start[sample], lognormals.start[sample + 1]):
            c, (odd, even) = lognormals.column[e], weighted_parts(lognormals, e, weights)
            slope[columns[c]] += odd + even * lanes(work.slope)[c]
        for i in range(BLOCK):
            if i < count:
                weights[i] = lanes(work.by_shape)[offset + i] * lanes(work.shape_slope)[cell + i]
        for e in range(morphs.start[cell], morphs.start[cell + 1]):
            c, (odd, even) = morphs.column[e], weighted_parts(morphs, e, weights)
            slope[columns[c]] += odd + even * lanes(work.slope)[c]
            lanes(work.load)[c] += force * even
        for i in range(count):
            _add_nonlinear(combine, scratch, b, cell, sample, i, lanes(work.by_shape)[offset + i])


@compiled
def _add_nonlinear(
    combine: CombineTables,
    scratch: Scratch,
    b: int,
    cell: int,
    sample: int,
    place: int,
    by_shape: Lanes,
) -> None:
    """Add the derivatives from restoring the sum of a sample, and from a cut or an exponential.

    The sample is at ``place`` in the block that starts at ``cell`` and ``sample``.
    """
    work, morphs, restoring = scratch.combine, combine.morphs, combine.restoring
    if work.is_rescaled[sample + place]:
        morphed = by_shape * lanes(work.shape)[cell + place]
        for e in range(restoring.start[sample], restoring.start[sample + 1]):
            j = combine.curve_column[restoring.column[e]]
            lanes(scratch.slope)[j] += morphed * lanes(work.restoring)[BLOCK * e + place]
    if any_lane(absolute(lanes(work.shape_bend)[cell + place]) > 0.0):
        weight = by_shape * lanes(work.shape_bend)[cell + place] * lanes(scratch.force)[b]
        for e in range(morphs.start[cell], morphs.start[cell + 1]):
            move = slope_of(morphs, e, place, work)
            lanes(work.nonlinear_bend)[morphs.column[e]] += weight * move * move


@compiled
def add_curvature(tables: Tables, scratch: Scratch) -> None:
    """Add the parts of ``Points.bend`` and ``Points.even`` that come from Combine's modifiers.

    The search for second minima reads ``Points.even`` as if each parameter were a histosys. So it
    gets the value at which a histosys has, at θ = 0, the most negative second derivative of −ln L
    that these modifiers reach at any θ.
    """
    combine, work = tables.combine, scratch.combine
    bend, even = lanes(scratch.bend), lanes(scratch.even)
    for channel in range(len(tables.channel_bins) - 1):
        low, high = tables.channel_samples[channel], tables.channel_samples[channel + 1]
        for sample in range(low, high, BLOCK):
            _add_lognormal_curvature(combine, scratch, sample, min(high - sample, BLOCK))
    for c, j in enumerate(combine.curve_column):
        bend[j] += lanes(work.load)[c] * lanes(work.bend)[c] + lanes(work.nonlinear_bend)[c]
        # The base of a ratefactor is monotonic in θ, so its curve suggests no second minimum.
        if not _is_logarithm(combine, c):
            even[j] += lanes(work.load)[c] * combine.curve_steepness[c] ** 2
    # With a positive even[j], the most negative second derivative is where that of smooth_abs is
    # least, and not at 0. Under the codes with kinks the minimiser needs the true value instead.
    if tables.histosys_code != CODE0 and tables.normsys_edge > 0:
        for j in combine.curve_column:
            even[j] = where(even[j] > 0.0, _MIN_CURVATURE_RATIO * even[j], even[j])


@compiled
def _add_lognormal_curvature(
    combine: CombineTables, scratch: Scratch, sample: int, count: int
) -> None:
    """Add the second derivatives of the lognormals of the ``count`` samples of a block."""
    work, lognormals, loads = scratch.combine, combine.lognormals, zero_block()
    for i in range(BLOCK):
        if i < count:
            loads[i] = lanes(scratch.load)[sample + i]
    for e in range(lognormals.start[sample], lognormals.start[sample + 1]):
        c, bend, odd_squares = lognormals.column[e], spread(0.0), spread(0.0)
        for i in range(BLOCK):
            slope = slope_of(lognormals, e, i, work)
            bend += loads[i] * slope * slope
            odd_squares += loads[i] * lognormals.values[e, i] ** 2
        lanes(work.load)[c] += weighted_parts(lognormals, e, loads)[1]
        lanes(scratch.bend)[combine.curve_column[c]] += bend
        lanes(scratch.even)[combine.curve_column[c]] += 0.5 * odd_squares
