"""The compiled form of ``lognormal``, ``morph`` and ``binerror``, for eight points at once.

A *curve* is the function even(θ / region) of one parameter. Many samples of a datacard share the
same curve, so each curve is evaluated once. A lognormal or a morph then holds only the two numbers
in its effect, which is odd × θ + even × curve. A ``ratefactor`` with a power or two widths is a
lognormal whose curve is the logarithm of its base. The cells and columns are those of
``arrays.py``.
"""

from __future__ import annotations

import math

from pyhf_eft.compiled.exponential import exp
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import WIDTH, Lanes, absolute, add_up, any_lane, lanes, spread, where
from pyhf_eft.likelihood.histfactory.arrays import (
    CombineScratch,
    CombineTables,
    Scratch,
    Sparse,
    Tables,
)
from pyhf_eft.likelihood.histfactory.interpolation import CODE0, CODE4P, histosys_parts
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.pyhf_model.combine_modifiers import LEAST_BASE

#: The least value of even″ divided by its greatest. They are −1.25, at 0.82 of the way to the ends
#: of the region, and 3.75, at 0.
_MIN_CURVATURE_RATIO = -1 / 3


@compiled
def _shift(variations: Sparse, row: int, room: CombineScratch) -> Lanes:
    """Σ odd × θ + even × curve over the entries of a row."""
    curves, odd, even = lanes(room.curves), spread(0.0), spread(0.0)
    for e in range(variations.start[row], variations.start[row + 1]):
        at = 2 * variations.column[e]
        odd += variations.values[e, 0] * curves[at]
        even += variations.values[e, 1] * curves[at + 1]
    return odd + even


@compiled
def _slope(variations: Sparse, e: int, room: CombineScratch) -> Lanes:
    """The derivative in θ of one entry."""
    return (
        variations.values[e, 0] + variations.values[e, 1] * lanes(room.slope)[variations.column[e]]
    )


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
    first, lognormals = 0, own.lognormals
    for channel in range(len(tables.channel_bins) - 1):
        low, high = tables.channel_samples[channel], tables.channel_samples[channel + 1]
        end = first + (high - low) * (
            tables.channel_bins[channel + 1] - tables.channel_bins[channel]
        )
        for sample in range(low, high):
            if lognormals.start[sample] < lognormals.start[sample + 1]:
                lanes(scratch.norm)[sample] *= exp(_shift(lognormals, sample, room))
            _morph(own, room, tables.nominal, sample, first + sample - low, end, high - low)
        first = end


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
    sample: int,
    first: int,
    end: int,
    stride: int,
) -> None:
    """Morph the cells of one sample, and find what restores their sum."""
    morphs, total, cut = own.morphs, spread(0.0), spread(0.0)
    for cell in range(first, end, stride):
        change = _shift(morphs, cell, room)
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
    for e in range(own.restoring.start[sample], own.restoring.start[sample + 1]):
        lanes(room.restoring)[e] = 0.0
    for cell in range(first, end, stride):
        share = lanes(room.gain)[cell] / total
        for e in range(morphs.start[cell], morphs.start[cell + 1]):
            lanes(room.restoring)[own.restoring_entry[e]] -= share * _slope(morphs, e, room)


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
    own: CombineTables,
    scratch: Scratch,
    b: int,
    cell: int,
    sample: int,
    base: Lanes,
    by_base: Lanes,
) -> None:
    """Add the derivatives through the curves of a cell's yield, which is ``base`` × ``by_base``."""
    room, morphs, lognormals = scratch.combine, own.morphs, own.lognormals
    slope, columns, value = lanes(scratch.slope), own.curve_column, base * by_base
    for e in range(lognormals.start[sample], lognormals.start[sample + 1]):
        slope[columns[lognormals.column[e]]] += value * _slope(lognormals, e, room)
    by_shape = by_base * lanes(room.ratio)[sample]
    by_shift = by_shape * lanes(room.gain)[cell]
    loaded = by_shift * lanes(scratch.force)[b]
    for e in range(morphs.start[cell], morphs.start[cell + 1]):
        c, even = morphs.column[e], morphs.values[e, 1]
        slope[columns[c]] += by_shift * _slope(morphs, e, room)
        lanes(room.load)[c] += loaded * even
    if room.is_rescaled[sample]:
        morphed = by_shape * lanes(room.shape)[cell]
        for e in range(own.restoring.start[sample], own.restoring.start[sample + 1]):
            slope[columns[own.restoring.column[e]]] += morphed * lanes(room.restoring)[e]
    if any_lane(absolute(lanes(room.turn)[cell]) > 0.0):
        turned = by_shape * lanes(room.turn)[cell] * lanes(scratch.force)[b]
        for e in range(morphs.start[cell], morphs.start[cell + 1]):
            move = _slope(morphs, e, room)
            lanes(room.turning)[morphs.column[e]] += turned * move * move


@compiled
def add_curvature(tables: Tables, scratch: Scratch) -> None:
    """Add the parts of ``Points.bend`` and ``Points.even`` that come from Combine's modifiers.

    ``even`` tells the search where to look for a second minimum, in terms of a histosys. It is set
    to that of a histosys which, at 0, curves −ln L downward as much as these curves do anywhere.
    """
    own, room = tables.combine, scratch.combine
    bend, even, lognormals = lanes(scratch.bend), lanes(scratch.even), own.lognormals
    for sample in range(len(own.sign)):
        whole = lanes(scratch.load)[sample]
        for e in range(lognormals.start[sample], lognormals.start[sample + 1]):
            j, slope = own.curve_column[lognormals.column[e]], _slope(lognormals, e, room)
            bend[j] += whole * slope * slope
            even[j] += whole * (0.5 * lognormals.values[e, 0] ** 2)
            lanes(room.load)[lognormals.column[e]] += whole * lognormals.values[e, 1]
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
