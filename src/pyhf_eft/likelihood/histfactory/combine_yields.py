"""The compiled form of ``lognormal``, ``morph`` and ``binerror``, for eight points at once.

A *curve* is the function even(θ / region) of one parameter. Many samples of a datacard share the
same curve, so each curve is evaluated once. A lognormal or a morph then holds only the two numbers
in its effect, which is odd × θ + even × curve. A ``ratefactor`` with a power or two widths is a
lognormal whose curve is the logarithm of its base. The cells and columns are those of
``arrays.py``, and the blocks of samples are those of ``variations.py``.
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

#: The least value of even″ divided by its greatest. They are −1.25, at 0.82 of the way to the ends
#: of the region, and 3.75, at 0.
_MIN_CURVATURE_RATIO = -1 / 3


@compiled
def morph_samples(tables: Tables, scratch: Scratch) -> None:
    """Multiply the lognormals into the norm of each sample, and morph its cells."""
    own, room = tables.combine, scratch.combine
    for c in range(len(own.curve_column)):
        theta, steep = lanes(scratch.x)[own.curve_column[c]], own.curve_steepness[c]
        _, even, slope, bend = histosys_parts(theta * steep, CODE4P)
        lanes(room.curves)[2 * c], lanes(room.curves)[2 * c + 1] = theta, even
        lanes(room.slope)[c], lanes(room.bend)[c] = slope * steep, bend * (steep * steep)
        lanes(room.load)[c] = lanes(room.turning)[c] = 0.0
        if own.curve_base[c, 1] > 0:
            _take_logarithm(own.curve_base[c], room, c)
    first = 0
    for channel in range(len(tables.channel_bins) - 1):
        low, high = tables.channel_samples[channel], tables.channel_samples[channel + 1]
        stride = high - low
        end = first + stride * (tables.channel_bins[channel + 1] - tables.channel_bins[channel])
        for sample in range(low, high, BLOCK):
            count, cell = min(high - sample, BLOCK), first + sample - low
            _multiply_lognormals(own, scratch, sample, count)
            for other in range(cell, end, stride):
                _sum_morphs(own, room, other, count)
            for place in range(count):
                _morph(own, room, tables.nominal, sample, place, cell, end, stride)
        first = end


@compiled
def _multiply_lognormals(own: CombineTables, scratch: Scratch, sample: int, count: int) -> None:
    """Multiply the lognormals into the norms of the block of ``count`` samples from this one on."""
    if own.lognormals.start[sample] < own.lognormals.start[sample + 1]:
        exponents = zero_block()
        add_changes(exponents, own.lognormals, sample, scratch.combine)
        for i in range(BLOCK):
            if i < count:
                lanes(scratch.norm)[sample + i] *= exp(exponents[i])


@compiled
def _sum_morphs(own: CombineTables, room: CombineScratch, cell: int, count: int) -> None:
    """Put the sum of its morphs into ``room.shape``, for the ``count`` cells of a block."""
    changes = zero_block()
    add_changes(changes, own.morphs, cell, room)
    for i in range(BLOCK):
        if i < count:
            lanes(room.shape)[cell + i] = changes[i]


@compiled
def _take_logarithm(parts: Array, room: CombineScratch, c: int) -> None:
    """Replace a curve and its derivatives by those of ln(start + odd × θ + even × curve)."""
    start, odd, even = parts[0], parts[1], parts[2]
    for lane in range(WIDTH):
        base = start + odd * room.curves[2 * c, lane] + even * room.curves[2 * c + 1, lane]
        inverse = 1 / base if base > LEAST_BASE else 0.0
        slope = (odd + even * room.slope[c, lane]) * inverse
        room.curves[2 * c + 1, lane] = math.log(max(base, LEAST_BASE))
        room.bend[c, lane] = even * room.bend[c, lane] * inverse - slope * slope
        room.slope[c, lane] = slope


@compiled
def _morph(
    own: CombineTables,
    room: CombineScratch,
    nominal: Array,
    leader: int,
    place: int,
    first: int,
    end: int,
    stride: int,
) -> None:
    """Turn the sums of one sample's morphs into its yields, and find what restores their total.

    The sample is at ``place`` in the block that starts with the sample ``leader``. That one has the
    cells from ``first`` up to ``end``, in steps of ``stride``.
    """
    sample, morphs, total, cut = leader + place, own.morphs, spread(0.0), spread(0.0)
    for cell in range(first + place, end, stride):
        change = lanes(room.shape)[cell]
        if own.is_log[sample]:
            start = 0.0 if own.sign[sample] * nominal[cell] < 0 else nominal[cell]
            shape = gain = turn = start * exp(change)
        else:
            shape, gain, turn = _cut(nominal[cell] + change, own.sign[sample], own.corner[cell])
            cut += 1.0 - gain
        lanes(room.shape)[cell], lanes(room.gain)[cell], lanes(room.turn)[cell] = shape, gain, turn
        total += shape
    lanes(room.ratio)[sample] = 1.0
    room.is_rescaled[sample] = False
    if own.total[sample] == 0:
        return
    lanes(room.ratio)[sample] = own.total[sample] / total
    if own.keeps_sum[sample] and add_up(cut) == 0:
        return
    room.is_rescaled[sample] = True
    for e in range(own.restoring.start[leader], own.restoring.start[leader + 1]):
        lanes(room.restoring)[BLOCK * e + place] = 0.0
    for cell in range(first, end, stride):
        share = lanes(room.gain)[cell + place] / total
        for e in range(morphs.start[cell], morphs.start[cell + 1]):
            at = BLOCK * own.restoring_entry[e] + place
            lanes(room.restoring)[at] -= share * slope_of(morphs, e, place, room)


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
def morphed_cell(room: CombineScratch, cell: int, sample: int) -> Lanes:
    """Return a cell's yield after morphing, which takes the place of its nominal yield."""
    return lanes(room.shape)[cell] * lanes(room.ratio)[sample]


@compiled
def error_shift(own: CombineTables, scratch: Scratch, cell: int) -> Lanes:
    """Return what the binerrors add to a cell's morphed yield."""
    shift = spread(0.0)
    for e in range(own.error_start[cell], own.error_start[cell + 1]):
        shift += own.error_size[e] * lanes(scratch.x)[own.error_column[e]]
    return shift


@compiled
def add_error_slopes(own: CombineTables, scratch: Scratch, cell: int, by_base: Lanes) -> None:
    """Add the derivatives in the binerrors of a cell whose factors have the product ``by_base``."""
    for e in range(own.error_start[cell], own.error_start[cell + 1]):
        lanes(scratch.slope)[own.error_column[e]] += by_base * own.error_size[e]


@compiled
def add_slopes(
    own: CombineTables, scratch: Scratch, b: int, first: int, low: int, high: int
) -> None:
    """Add the derivatives through the curves of one bin, whose cells start at ``first``.

    ``CombineScratch.yields`` and ``by_shape`` must be set for its samples, ``low`` to ``high``.
    """
    room, morphs, lognormals = scratch.combine, own.morphs, own.lognormals
    slope, columns, force = lanes(scratch.slope), own.curve_column, lanes(scratch.force)[b]
    for offset in range(0, high - low, BLOCK):
        sample, cell, count = low + offset, first + offset, min(high - low - offset, BLOCK)
        weights = zero_block()
        for i in range(BLOCK):
            if i < count:
                weights[i] = lanes(room.yields)[offset + i]
        for e in range(lognormals.start[sample], lognormals.start[sample + 1]):
            c, (odd, even) = lognormals.column[e], weighted_parts(lognormals, e, weights)
            slope[columns[c]] += odd + even * lanes(room.slope)[c]
        for i in range(BLOCK):
            if i < count:
                weights[i] = lanes(room.by_shape)[offset + i] * lanes(room.gain)[cell + i]
        for e in range(morphs.start[cell], morphs.start[cell + 1]):
            c, (odd, even) = morphs.column[e], weighted_parts(morphs, e, weights)
            slope[columns[c]] += odd + even * lanes(room.slope)[c]
            lanes(room.load)[c] += force * even
        for i in range(count):
            _add_nonlinear(own, scratch, b, cell, sample, i, lanes(room.by_shape)[offset + i])


@compiled
def _add_nonlinear(
    own: CombineTables,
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
    room, morphs, restoring = scratch.combine, own.morphs, own.restoring
    if room.is_rescaled[sample + place]:
        morphed = by_shape * lanes(room.shape)[cell + place]
        for e in range(restoring.start[sample], restoring.start[sample + 1]):
            j = own.curve_column[restoring.column[e]]
            lanes(scratch.slope)[j] += morphed * lanes(room.restoring)[BLOCK * e + place]
    if any_lane(absolute(lanes(room.turn)[cell + place]) > 0.0):
        turned = by_shape * lanes(room.turn)[cell + place] * lanes(scratch.force)[b]
        for e in range(morphs.start[cell], morphs.start[cell + 1]):
            move = slope_of(morphs, e, place, room)
            lanes(room.turning)[morphs.column[e]] += turned * move * move


@compiled
def add_curvature(tables: Tables, scratch: Scratch) -> None:
    """Add the parts of ``Points.bend`` and ``Points.even`` that come from Combine's modifiers.

    ``even`` tells the search where to look for a second minimum, in terms of a histosys. It is set
    to that of a histosys which, at 0, curves −ln L downward as much as these curves do anywhere.
    """
    own, room = tables.combine, scratch.combine
    bend, even = lanes(scratch.bend), lanes(scratch.even)
    for channel in range(len(tables.channel_bins) - 1):
        low, high = tables.channel_samples[channel], tables.channel_samples[channel + 1]
        for sample in range(low, high, BLOCK):
            _add_lognormal_curvature(own, scratch, sample, min(high - sample, BLOCK))
    for c, j in enumerate(own.curve_column):
        bend[j] += lanes(room.load)[c] * lanes(room.bend)[c] + lanes(room.turning)[c]
        # The base of a ratefactor is monotonic in θ, so its curve suggests no second minimum.
        if own.curve_base[c, 1] == 0:
            even[j] += lanes(room.load)[c] * own.curve_steepness[c] ** 2
    # A positive value curves −ln L downward only where even″ is negative, so it is rescaled. That
    # is left out under the codes with kinks, where the minimiser needs the true even part.
    if tables.histosys_code != CODE0 and tables.normsys_edge > 0:
        for j in own.curve_column:
            even[j] = where(even[j] > 0.0, _MIN_CURVATURE_RATIO * even[j], even[j])


@compiled
def _add_lognormal_curvature(own: CombineTables, scratch: Scratch, sample: int, count: int) -> None:
    """Add the second derivatives of the lognormals of the ``count`` samples of a block."""
    room, lognormals, loads = scratch.combine, own.lognormals, zero_block()
    for i in range(BLOCK):
        if i < count:
            loads[i] = lanes(scratch.load)[sample + i]
    for e in range(lognormals.start[sample], lognormals.start[sample + 1]):
        c, bend, odd_squares = lognormals.column[e], spread(0.0), spread(0.0)
        for i in range(BLOCK):
            slope = slope_of(lognormals, e, i, room)
            bend += loads[i] * slope * slope
            odd_squares += loads[i] * lognormals.values[e, i] ** 2
        lanes(room.load)[c] += weighted_parts(lognormals, e, loads)[1]
        lanes(scratch.bend)[own.curve_column[c]] += bend
        lanes(scratch.even)[own.curve_column[c]] += 0.5 * odd_squares
