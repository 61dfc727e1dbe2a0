"""HistFactory rates and their derivatives from sparse tables, for eight points at once.

The yield of one sample in one bin is (nominal + histosys) × normsys × the EFT factor × the
parameters that are themselves factors, such as a normfactor or a staterror. ``arrays.py`` describes
the tables.
"""

from __future__ import annotations

import threading
from collections.abc import Callable

from pyhf_eft.compiled.exponential import exp
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.kernels import kernel, repeated
from pyhf_eft.compiled.lanes import WIDTH, Lanes, any_lane, lanes, spread, transpose, where, write
from pyhf_eft.compiled.references import by_reference
from pyhf_eft.compiled.rows import lanes_to_rows, rows_to_lanes
from pyhf_eft.likelihood.histfactory import combine_yields
from pyhf_eft.likelihood.histfactory.arrays import Points, Scratch, Tables
from pyhf_eft.likelihood.histfactory.bin_errors import BinErrors, solve_errors
from pyhf_eft.likelihood.histfactory.interpolation import histosys_parts, normsys_parts
from pyhf_eft.polynomial import Array


@kernel
def evaluate(
    tables: Tables, errors: BinErrors, points: Points, rows: Array, scratch: Scratch, slopes: bool
) -> None:
    """Fill in these rows of ``points``: the rates, and with ``slopes`` the derivatives too.

    If the points have data, the ``errors`` in their θ are first replaced by the best values.
    """
    given = by_reference(tables), by_reference(errors), by_reference(points)
    _evaluate(given[0], given[1], given[2], rows, by_reference(scratch), slopes)


@compiled
def _evaluate(
    tables: Tables, errors: BinErrors, points: Points, rows: Array, scratch: Scratch, slopes: bool
) -> None:
    for first in range(0, len(rows), WIDTH):
        group = rows[first : first + WIDTH]
        _load(tables, points, group, scratch)
        _normsys(tables, scratch)
        if tables.combine.used:
            combine_yields.morph_samples(tables, scratch)
        cell = 0
        for channel in range(len(tables.channel_bins) - 1):
            low, high = tables.channel_samples[channel], tables.channel_samples[channel + 1]
            for b in range(tables.channel_bins[channel], tables.channel_bins[channel + 1]):
                if tables.combine.used:
                    _combine_bin(tables, errors, scratch, b, cell, low, high, slopes)
                else:
                    _bin(tables, scratch, b, cell, low, high, slopes)
                cell += high - low
                if slopes:
                    _unload_slopes(tables, points, group, scratch, channel, b)
        if slopes:
            _curvature(tables, scratch)
            if tables.combine.used:
                combine_yields.add_curvature(tables, scratch)
            _unload(points, group, scratch)
        lanes_to_rows(scratch.rates, 0, points.rates, group, scratch.turned)


@compiled
def _load(tables: Tables, points: Points, group: Array, scratch: Scratch) -> None:
    """Put each row into a lane, and interpolate each histosys parameter once."""
    monomials, free = points.m.shape[1], points.m.shape[1] + points.theta.shape[1]
    rows_to_lanes(points.m, group, scratch.x, 0, scratch.turned)
    rows_to_lanes(points.theta, group, scratch.x, monomials, scratch.turned)
    rows_to_lanes(points.force, group, scratch.force, 0, scratch.turned)
    rows_to_lanes(points.data, group, scratch.data, 0, scratch.turned)
    x, parts, even = lanes(scratch.x), lanes(scratch.parts), lanes(scratch.even)
    for j in range(len(tables.fixed)):
        x[free + j] = tables.fixed[j]
    for j in range(len(scratch.even)):
        lanes(scratch.slope)[j] = even[j] = 0.0
    for j in tables.shifting:
        found = histosys_parts(x[j], tables.histosys_code)
        parts[4 * j], parts[4 * j + 1], parts[4 * j + 2], parts[4 * j + 3] = found


@compiled
def _normsys(tables: Tables, scratch: Scratch) -> None:
    """The product of each sample's normsys."""
    x, slopes, normsys = lanes(scratch.x), lanes(scratch.norm_slopes), tables.normsys
    for sample in range(len(scratch.norm)):
        product, exponent = spread(1.0), spread(0.0)
        for e in range(normsys.start[sample], normsys.start[sample + 1]):
            value, tail, slopes[2 * e], slopes[2 * e + 1] = normsys_parts(
                x[normsys.column[e]], tables.normsys_edge, normsys.values[e]
            )
            product *= value
            exponent += tail
        if normsys.start[sample] < normsys.start[sample + 1]:
            product *= exp(exponent)
        lanes(scratch.norm)[sample] = product
        lanes(scratch.load)[sample] = 0.0


@compiled
def _cell(tables: Tables, scratch: Scratch, cell: int, start: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """A cell's ``start`` plus its histosys, the product of its parameters, and its EFT factor."""
    x, parts = lanes(scratch.x), lanes(scratch.parts)
    histosys, terms, factors = tables.histosys, tables.terms, tables.factors
    odd, even = start, spread(0.0)
    for e in range(histosys.start[cell], histosys.start[cell + 1]):
        odd += histosys.values[e, 0] * parts[4 * histosys.column[e]]
        even += histosys.values[e, 1] * parts[4 * histosys.column[e] + 1]
    eft = spread(tables.constant[cell])
    for e in range(terms.start[cell], terms.start[cell + 1]):
        eft += terms.values[e, 0] * x[terms.column[e]]
    product = spread(1.0)
    for e in range(factors.start[cell], factors.start[cell + 1]):
        product *= x[factors.column[e]]
    return odd + even, product, eft


@compiled
def _bin(
    tables: Tables, scratch: Scratch, b: int, cell: int, low: int, high: int, slopes: bool
) -> None:
    """The rate of one bin, whose samples ``low`` to ``high`` have the cells from ``cell`` on."""
    rate = spread((tables.sample_names - (high - low)) * max(tables.clip_sample, 0.0))
    for sample in range(low, high):
        base, product, eft = _cell(tables, scratch, cell, spread(tables.nominal[cell]))
        norm = lanes(scratch.norm)[sample]
        value = base * norm * product * eft
        is_clipped = value < tables.clip_sample
        rate += where(is_clipped, tables.clip_sample, value)
        if slopes:
            norm = where(is_clipped, 0.0, norm)
            _cell_slopes(tables, scratch, b, cell, sample, base, norm, product, eft)
        cell += 1
    lanes(scratch.rates)[b] = where(rate < tables.clip_bin, tables.clip_bin, rate)


@compiled
def _combine_bin(
    tables: Tables,
    errors: BinErrors,
    scratch: Scratch,
    b: int,
    first: int,
    low: int,
    high: int,
    slopes: bool,
) -> None:
    """Compute the rate of one bin as ``_bin`` does, for a model with Combine's modifiers.

    The derivatives are taken after the Monte Carlo parameters have been solved for.
    """
    combine, work = tables.combine, scratch.combine
    kept, norms = lanes(work.factors), lanes(scratch.norm)
    rate = spread((tables.sample_names - (high - low)) * max(tables.clip_sample, 0.0))
    for sample in range(low, high):
        cell, at = first + sample - low, 3 * (sample - low)
        morphed = combine_yields.morphed_cell(work, cell, sample)
        base, product, eft = _cell(tables, scratch, cell, morphed)
        kept[at], kept[at + 1], kept[at + 2] = base, product, eft
        by_base = norms[sample] * product * eft
        value = by_base * (base + combine_yields.error_shift(combine, scratch, cell))
        is_clipped = value < tables.clip_sample
        rate += where(is_clipped, tables.clip_sample, value)
        if slopes:
            combine_yields.add_error_slopes(combine, scratch, cell, where(is_clipped, 0.0, by_base))
    if slopes and len(scratch.data):
        rate = solve_errors(errors, scratch, b, rate)
    lanes(scratch.rates)[b] = where(rate < tables.clip_bin, tables.clip_bin, rate)
    if not slopes:
        return
    for sample in range(low, high):
        cell, at = first + sample - low, 3 * (sample - low)
        base = kept[at] + combine_yields.error_shift(combine, scratch, cell)
        norm, product, eft = norms[sample], kept[at + 1], kept[at + 2]
        norm = where(norm * product * eft * base < tables.clip_sample, 0.0, norm)
        _cell_slopes(tables, scratch, b, cell, sample, base, norm, product, eft)
        by_base = norm * product * eft
        lanes(work.yields)[sample - low] = by_base * base
        lanes(work.by_shape)[sample - low] = by_base * lanes(work.ratio)[sample]
    combine_yields.add_slopes(combine, scratch, b, first, low, high)


@compiled
def _cell_slopes(
    tables: Tables,
    scratch: Scratch,
    b: int,
    cell: int,
    sample: int,
    base: Lanes,
    norm: Lanes,
    product: Lanes,
    eft: Lanes,
) -> None:
    """Add the derivatives of a cell's yield, which is the product of the last four arguments."""
    x, parts, slope = lanes(scratch.x), lanes(scratch.parts), lanes(scratch.slope)
    histosys, terms, factors = tables.histosys, tables.terms, tables.factors
    normsys, force, even = tables.normsys, lanes(scratch.force)[b], lanes(scratch.even)
    by_base = norm * product * eft
    value, loaded = by_base * base, by_base * force
    for e in range(histosys.start[cell], histosys.start[cell + 1]):
        j, odd_part, even_part = histosys.column[e], histosys.values[e, 0], histosys.values[e, 1]
        slope[j] += by_base * (odd_part + even_part * parts[4 * j + 2])
        even[j] += loaded * even_part
    for e in range(normsys.start[sample], normsys.start[sample + 1]):
        slope[normsys.column[e]] += value * lanes(scratch.norm_slopes)[2 * e]
    lanes(scratch.load)[sample] += force * value
    for e in range(terms.start[cell], terms.start[cell + 1]):
        slope[terms.column[e]] += base * norm * product * terms.values[e, 0]
    for e in range(factors.start[cell], factors.start[cell + 1]):
        # The other factors are multiplied up, since dividing the value by x fails where x is 0.
        others = base * norm * eft
        for other in range(factors.start[cell], factors.start[cell + 1]):
            if other != e:
                others *= x[factors.column[other]]
        slope[factors.column[e]] += others


@compiled
def _unload_slopes(
    tables: Tables, points: Points, group: Array, scratch: Scratch, channel: int, b: int
) -> None:
    """Move one bin's row of the Jacobian out of the lanes, and clear them for the next bin."""
    columns, slope = points.jacobian.shape[2], lanes(scratch.slope)
    if points.sparsity.size:
        # The indices rise, so each slope moves to a place that is free.
        own = points.sparsity.columns[channel]
        dense = columns - len(own)
        for k in range(len(own)):
            value = slope[dense + own[k]]
            slope[dense + own[k]] = 0.0
            slope[dense + k] = value
    is_clipped = lanes(scratch.rates)[b] <= tables.clip_bin
    if any_lane(is_clipped):
        live = where(is_clipped, 0.0, 1.0)
        for j in range(columns):
            slope[j] *= live
        for j in range(tables.bin_locals[b], tables.bin_locals[b + 1]):
            slope[points.bend.shape[1] + j] *= live
    for j in range(0, columns, WIDTH):
        transpose(slope, j, lanes(scratch.turned))
        for lane, row in enumerate(group):
            write(points.jacobian[row, b], j, columns, lanes(scratch.turned)[lane])
    for j in range(columns):
        slope[j] = 0.0


@compiled
def _unload(points: Points, group: Array, scratch: Scratch) -> None:
    """Move the derivatives that belong to no bin's row, and the solved errors, to the rows."""
    lanes_to_rows(scratch.slope, points.bend.shape[1], points.local, group, scratch.turned)
    lanes_to_rows(scratch.bend, 0, points.bend, group, scratch.turned)
    lanes_to_rows(scratch.even, 0, points.even, group, scratch.turned)
    if len(scratch.data):
        lanes_to_rows(scratch.x, points.m.shape[1], points.theta, group, scratch.turned)


@compiled
def _curvature(tables: Tables, scratch: Scratch) -> None:
    """Finish ``bend`` and ``even``, of which the bins gave only the histosys part of ``even``."""
    bend, even, normsys = lanes(scratch.bend), lanes(scratch.even), tables.normsys
    for j in range(len(scratch.bend)):
        bend[j] = 0.0
    for j in tables.shifting:
        bend[j] = even[j] * lanes(scratch.parts)[4 * j + 3]
    for sample in range(len(scratch.load)):
        load = lanes(scratch.load)[sample]
        for e in range(normsys.start[sample], normsys.start[sample + 1]):
            bend[normsys.column[e]] += load * lanes(scratch.norm_slopes)[2 * e + 1]
            even[normsys.column[e]] += load * normsys.values[e, 8]


class CompiledYields:
    """The rates of a model whose modifiers are all pyhf's own or ours."""

    analytic = True
    #: The relative rounding error of a rate.
    precision = 1e-15

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        # Allocating the working memory takes longer than a small fit, so each thread keeps its own.
        self._scratches: dict[tuple[int, int], Scratch] = {}

    def __getstate__(self) -> dict[str, object]:
        """A copy allocates its own working memory."""
        return {**vars(self), "_scratches": {}}

    def evaluator(self, points: Points, slopes: bool, errors: BinErrors) -> Callable[[Array], None]:
        """Return a function that evaluates the given rows of ``points``, for the calling thread."""
        key = threading.get_ident(), points.data.shape[1]
        if key not in self._scratches:
            self._scratches[key] = Scratch.of(self.tables, points)
        scratch, call = self._scratches[key], repeated(evaluate, self)
        return lambda rows: call(self.tables, errors, points, rows, scratch, slopes)
