"""The compiled form of ``lognormal``, ``morph`` and ``binerror``, for eight points at once.

A *curve* is one lognormal or one morph on one sample: the functions θ and even(θ / region) of
its parameter. The cells and columns are those of :mod:`pyhf_eft.likelihood.yields`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import Lanes, add_up, empty_lanes, exp, lanes, spread, where
from pyhf_eft.likelihood.interpolation import CODE0, CODE4P, histosys_parts
from pyhf_eft.polynomial import Array

#: What ``CombineScratch.curves`` holds of each curve: θ; even and its two derivatives in θ;
#: ∂ln(yield)/∂θ, as far as all bins share it; Σ force × ∂rate/∂even; and Σ force × the
#: part of ∂²rate/∂θ² that comes from a cut or an exponential.
_THETA, _EVEN, _SLOPE, _BEND, _SHARED, _LOAD, _TURN = range(7)
_EACH = 7
#: The least of even″, near the ends of its region, over its value at 0.
_SHOULDER = -1 / 3


class CombineTables(NamedTuple):
    """Entries are in rows as in ``Sparse``: row i is from ``start[i]`` up to ``start[i + 1]``."""

    #: Whether the model has any of these modifiers.
    used: bool
    #: For each sample: its first curve, which are lognormals, and its first morph.
    curve_start: Array
    morph_start: Array
    #: For each curve: its column and 1 / region; for a lognormal, its odd and even part too.
    curve_column: Array
    curve_values: Array
    #: For each sample: its sign, whether it morphs as a logarithm, and the sum to keep, or 0.
    sign: Array
    is_log: Array
    total: Array
    #: For each sample: whether its morphs leave its sum alone as long as no bin is cut.
    keeps_sum: Array
    #: For each cell: how far from 0 its cut begins.
    corner: Array
    #: For each cell: the curve of each morph that moves it, with the odd and even part.
    move_start: Array
    move_curve: Array
    move_values: Array
    #: For each cell: the column and the size of each binerror.
    error_start: Array
    error_column: Array
    error_size: Array


class CombineScratch(NamedTuple):
    """What the kernel keeps in its lanes."""

    curves: Array
    #: By cell: its morphed yield, and two derivatives of that in the sum of its morphs.
    shape: Array
    gain: Array
    turn: Array
    #: By sample: the factor that restores its sum, and whether that depends on its morphs.
    ratio: Array
    is_rescaled: Array

    @classmethod
    def of(cls, tables: CombineTables) -> CombineScratch:
        """Room for one model."""
        cells, samples = len(tables.move_start) - 1, len(tables.sign)
        sizes = _EACH * len(tables.curve_column), cells, cells, cells, samples
        curves, shape, gain, turn, ratio = (empty_lanes(size) for size in sizes)
        return cls(curves, shape, gain, turn, ratio, np.zeros(samples, dtype=bool))


@compiled
def morph_samples(tables: Any, scratch: Any) -> None:
    """Multiply the lognormals into the norm of each sample, and morph its cells."""
    own, curves = tables.combine, lanes(scratch.combine.curves)
    for c in range(len(own.curve_column)):
        theta, steep = lanes(scratch.x)[own.curve_column[c]], own.curve_values[c, 0]
        _, even, slope, bend = histosys_parts(theta * steep, CODE4P)
        at = _EACH * c
        curves[at + _THETA], curves[at + _EVEN] = theta, even
        curves[at + _SLOPE], curves[at + _BEND] = slope * steep, bend * (steep * steep)
        curves[at + _SHARED] = own.curve_values[c, 1] + own.curve_values[c, 2] * slope * steep
        curves[at + _LOAD] = curves[at + _TURN] = 0.0
    first = 0
    for channel in range(len(tables.channel_bins) - 1):
        low, high = tables.channel_samples[channel], tables.channel_samples[channel + 1]
        end = first + (high - low) * (
            tables.channel_bins[channel + 1] - tables.channel_bins[channel]
        )
        for sample in range(low, high):
            exponent = spread(0.0)
            for c in range(own.curve_start[sample], own.morph_start[sample]):
                exponent += own.curve_values[c, 1] * curves[_EACH * c + _THETA]
                exponent += own.curve_values[c, 2] * curves[_EACH * c + _EVEN]
            if own.curve_start[sample] < own.morph_start[sample]:
                lanes(scratch.norm)[sample] *= exp(exponent)
            _morph(
                own, scratch.combine, tables.nominal, sample, first + sample - low, end, high - low
            )
        first = end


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
    curves, total, cut = lanes(room.curves), spread(0.0), spread(0.0)
    for cell in range(first, end, stride):
        change = spread(0.0)
        for e in range(own.move_start[cell], own.move_start[cell + 1]):
            at = _EACH * own.move_curve[e]
            change += own.move_values[e, 0] * curves[at + _THETA]
            change += own.move_values[e, 1] * curves[at + _EVEN]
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
    for cell in range(first, end, stride):
        share = lanes(room.gain)[cell] / total
        for e in range(own.move_start[cell], own.move_start[cell + 1]):
            at = _EACH * own.move_curve[e]
            slope = own.move_values[e, 0] + own.move_values[e, 1] * curves[at + _SLOPE]
            curves[at + _SHARED] -= share * slope


@compiled
def _cut(value: Lanes, sign: float, corner: float) -> tuple[Lanes, Lanes, Lanes]:
    """The value where it has this sign and else 0, rounded off; and two derivatives of that."""
    steep = 0.5 / corner if corner > 0 else 0.0
    is_whole, depth = sign * value >= corner, sign * value + corner
    depth = where(depth > 0.0, depth, 0.0)
    return (
        where(is_whole, value, (0.5 * sign * steep) * depth * depth),
        where(is_whole, 1.0, steep * depth),
        where(is_whole, 0.0, where(depth > 0.0, sign * steep, 0.0)),
    )


@compiled
def morphed_cell(own: CombineTables, scratch: Any, cell: int, sample: int) -> Lanes:
    """What takes the place of a cell's nominal yield."""
    room = scratch.combine
    value = lanes(room.shape)[cell] * lanes(room.ratio)[sample]
    for e in range(own.error_start[cell], own.error_start[cell + 1]):
        value += own.error_size[e] * lanes(scratch.x)[own.error_column[e]]
    return value


@compiled
def add_slopes(
    own: CombineTables, scratch: Any, b: int, cell: int, sample: int, base: Lanes, by_base: Lanes
) -> None:
    """Add the derivatives of a cell's yield, which is ``base`` × ``by_base``."""
    room, slope = scratch.combine, lanes(scratch.slope)
    curves, value = lanes(room.curves), base * by_base
    by_shape = by_base * lanes(room.ratio)[sample]
    for c in range(own.curve_start[sample], own.morph_start[sample]):
        slope[own.curve_column[c]] += value * curves[_EACH * c + _SHARED]
    if room.is_rescaled[sample]:
        morphed = by_shape * lanes(room.shape)[cell]
        for c in range(own.morph_start[sample], own.curve_start[sample + 1]):
            slope[own.curve_column[c]] += morphed * curves[_EACH * c + _SHARED]
    by_change = by_shape * lanes(room.gain)[cell]
    force = lanes(scratch.force)[b]
    loaded, turned = by_change * force, by_shape * lanes(room.turn)[cell] * force
    for e in range(own.move_start[cell], own.move_start[cell + 1]):
        c, odd, even = own.move_curve[e], own.move_values[e, 0], own.move_values[e, 1]
        move = odd + even * curves[_EACH * c + _SLOPE]
        slope[own.curve_column[c]] += by_change * move
        curves[_EACH * c + _TURN] += turned * move * move
        curves[_EACH * c + _LOAD] += loaded * even
    for e in range(own.error_start[cell], own.error_start[cell + 1]):
        slope[own.error_column[e]] += by_base * own.error_size[e]


@compiled
def add_curvature(tables: Any, scratch: Any) -> None:
    """Add to ``bend`` and ``even``.

    ``even`` tells where to look for a second minimum. It is that of a histosys which, at 0, bends
    −ln L down as much as these curves do anywhere.
    """
    own, curves = tables.combine, lanes(scratch.combine.curves)
    bend, even = lanes(scratch.bend), lanes(scratch.even)
    for sample in range(len(own.sign)):
        for c in range(own.curve_start[sample], own.curve_start[sample + 1]):
            j, at, steep = own.curve_column[c], _EACH * c, own.curve_values[c, 0]
            load = curves[at + _LOAD]
            if c < own.morph_start[sample]:
                whole, shared = lanes(scratch.load)[sample], curves[at + _SHARED]
                load = whole * own.curve_values[c, 2]
                bend[j] += whole * shared * shared
                even[j] += whole * (0.5 * own.curve_values[c, 1] ** 2)
            bend[j] += load * curves[at + _BEND] + curves[at + _TURN]
            even[j] += load * (steep * steep)
    # At a kink, the minimiser needs the even part as it is.
    if tables.histosys_code != CODE0 and tables.normsys_edge > 0:
        for j in own.curve_column:
            even[j] = where(even[j] > 0.0, _SHOULDER * even[j], even[j])
