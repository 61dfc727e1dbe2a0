"""Find the accepted pieces of many parallel lines through a window, all in the same rounds of fits.

A line is at the fraction u of one side of the window, and is sampled at fractions v of the other.
The *margin* of a sample is √q less its critical value, and is negative where the point is accepted.
Samples are added where the margin changes its sign, and where it has a dip or a peak that may hide
a piece or a gap. A dip is followed by parabolas in q, so a piece is found however thin it is.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from pyhf_eft.inversion.plane_test import ROOT_Q_OUTSIDE_MODEL
from pyhf_eft.polynomial import Array

#: A function of points (u, v), given as rows.
Field = Callable[[Array], Array]

#: The precision of an outline in √q, that is, in standard deviations. It is below the Monte Carlo
#: error of a sampled critical value.
PRECISION = 0.012
#: Where q jumps, as at the edge of the model, an end is located to this share of the window.
JUMP_PRECISION = 2e-4
#: Samples are no closer than this share of the window, below which rounding takes over.
MIN_STEP = 1e-11
#: The most rounds of samples. Halving alone reaches ``MIN_STEP`` in fewer.
_MAX_ROUNDS = 40
#: From this round on, a crossing is halved too. Secants alone can creep up to it from one side.
_FIRST_HALVING_ROUND = 2
#: Toward the edge of the model, the margin is taken to fall at most this many times as fast as it
#: does between the last two samples.
_MAX_FALL_FACTOR = 3.0


class Line(NamedTuple):
    """The samples of one line, in order of v."""

    v: Array
    roots: Array
    margins: Array

    @property
    def ends(self) -> Array:
        """The lower and the upper end of each accepted piece, in turn."""
        is_inside = self.margins < 0
        i = np.flatnonzero(is_inside[:-1] != is_inside[1:])
        low, high = self.margins[i], self.margins[i + 1]
        crossings = self.v[i] + (self.v[i + 1] - self.v[i]) * low / (low - high)
        # Rounding must not make the ends of a very thin piece meet or swap.
        crossings = np.clip(crossings, self.v[i] + MIN_STEP / 4, self.v[i + 1] - MIN_STEP / 4)
        return np.concatenate([self.v[:1][is_inside[:1]], crossings, self.v[-1:][is_inside[-1:]]])

    def margin_at(self, v: Array) -> Array:
        """The margin, interpolated between the samples."""
        return np.interp(v, self.v, self.margins)


class Lines:
    """The samples of √q so far. They serve for any critical value."""

    def __init__(self, root_q: Field) -> None:
        self._root_q = root_q
        self._samples: dict[float, tuple[Array, Array]] = {}

    def refresh(self) -> None:
        """Read √q again at every sample, since lower fits have turned up."""
        known, self._samples = self._samples, {}
        self._add({u: v for u, (v, _) in known.items()})

    def resolved(self, hints: Mapping[float, Array], critical: Field) -> dict[float, Line]:
        """Sample these lines at the hints, and then until all their pieces are located."""
        lines, wanted = {}, dict(hints)
        for number in range(_MAX_ROUNDS):
            if not wanted:
                break
            self._add(wanted)
            u, v, roots = self._flat(wanted)
            margins = roots - critical(np.column_stack([u, v]))
            firsts = np.flatnonzero(np.diff(u, prepend=-1.0))
            for first, last in zip(firsts, [*firsts[1:], len(u)], strict=True):
                lines[float(u[first])] = Line(*(a[first:last] for a in (v, roots, margins)))
            rows, places = _next_samples(u, v, roots, margins, number >= _FIRST_HALVING_ROUND)
            wanted = {one: places[u[rows] == one] for one in np.unique(u[rows]).tolist()}
        return lines

    def _flat(self, which: Iterable[float]) -> tuple[Array, Array, Array]:
        ordered = sorted(which)
        v, roots = zip(*(self._samples[u] for u in ordered), strict=True)
        return np.repeat(ordered, list(map(len, v))), np.concatenate(v), np.concatenate(roots)

    def _add(self, wanted: Mapping[float, Array]) -> None:
        nothing, new = (np.zeros(0), np.zeros(0)), {}
        for u, places in wanted.items():
            known = np.concatenate([[-1.0], self._samples.get(u, nothing)[0], [2.0]])
            places = np.unique(np.clip(places, 0.0, 1.0))
            after = np.searchsorted(known, places)
            gaps = np.minimum(known[after] - places, places - known[after - 1])
            new[u] = places[(gaps > MIN_STEP) & (np.diff(places, prepend=-1.0) > MIN_STEP)]
        sizes = list(map(len, new.values()))
        points = np.column_stack([np.repeat(list(new), sizes), np.concatenate([[], *new.values()])])
        found = np.split(self._root_q(points), np.cumsum(sizes)[:-1])
        for (u, places), roots in zip(new.items(), found, strict=False):
            v, known = map(np.append, self._samples.get(u, nothing), (places, roots))
            order = np.argsort(v)
            self._samples[u] = v[order], known[order]


def _next_samples(
    u: Array, v: Array, roots: Array, margins: Array, halves: bool
) -> tuple[Array, Array]:
    """The samples to add: for each, the row of a sample on its line, and its place v."""
    widths = np.where(np.diff(u) == 0, np.diff(v), np.nan)
    is_outside = roots >= ROOT_Q_OUTSIDE_MODEL
    at_edge = is_outside[:-1] | is_outside[1:]
    is_wide = widths > np.where(at_edge, JUMP_PRECISION, 4 * MIN_STEP)
    low, high = margins[:-1], margins[1:]
    is_rough = np.minimum(np.abs(low), np.abs(high)) > PRECISION / 2
    crossed = np.flatnonzero(((low < 0) != (high < 0)) & is_wide & is_rough)
    shares = np.where(at_edge[crossed], 0.5, low[crossed] / (low[crossed] - high[crossed]))
    found = [(crossed, v[crossed] + widths[crossed] * np.clip(shares, 0.001, 0.999))]
    # A piece can also lie just inside the edge of the model, if the margin falls toward that.
    slopes = np.where(at_edge, np.nan, (high - low) / widths)
    toward_edge = np.where(is_outside[1:], -np.roll(slopes, 1), np.roll(slopes, -1))
    may_reach = ~(np.minimum(low, high) > _MAX_FALL_FACTOR * toward_edge * widths)
    beside_edge = np.flatnonzero((is_outside[:-1] != is_outside[1:]) & is_wide & may_reach)
    for rows in (crossed if halves else crossed[:0], np.setdiff1d(beside_edge, crossed)):
        found.append((rows, v[rows] + widths[rows] / 2))
    found += _at_turns(v, roots, np.where(is_outside, np.nan, margins), widths)
    rows, places = map(np.concatenate, zip(*found, strict=True))
    return rows, places


def _at_turns(v: Array, roots: Array, margins: Array, widths: Array) -> list[tuple[Array, Array]]:
    """The samples that follow each dip or peak of the margin which may reach 0 unseen."""
    # These hold the neighbours on the left and on the right, and are NaN where there is none.
    gaps = np.array([np.append(np.nan, widths), np.append(widths, np.nan)])
    rises = np.sign(margins) * (np.array([np.roll(margins, 1), np.roll(margins, -1)]) - margins)
    rises[np.isnan(gaps)] = np.nan
    gaps[np.isnan(rises)] = np.nan
    # A convex curve stays above the line through two of its points, continued beyond them. With
    # only one neighbour, it is taken to fall by as much as it rises toward that.
    falls = np.fmax(*(np.where(np.isnan(gaps[::-1]), rises, rises / gaps * gaps[::-1])))
    is_turn = ~np.any(rises < 0, axis=0) & (falls > np.abs(margins) + PRECISION / 2)
    rows = np.flatnonzero(is_turn & (np.fmax(*gaps) > 16 * MIN_STEP))
    left, right = np.nan_to_num(gaps[:, rows])
    here, before, after = (roots[(rows + i) % len(v)] ** 2 for i in (0, -1, 1))
    with np.errstate(all="ignore"):
        bend = ((before - here) / left + (after - here) / right) / (left + right)
        vertex = right / 2 - (after - here) / (2 * bend * right)
        reach = np.minimum(np.abs(bend) ** -0.5, np.maximum(left, right) / 4)
    is_parabola = np.isfinite(vertex) & (-left < vertex) & (vertex < right)
    steps = [np.where(left > right, -left, right) / 2]
    steps += [np.where(is_parabola, vertex + i * reach, (right - left) / 4) for i in (-1, 0, 1)]
    return [(rows, v[rows] + np.clip(step, -left, right)) for step in steps]
