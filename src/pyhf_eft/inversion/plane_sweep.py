"""Trace the outline of a region within a window, by sweeping parallel lines across it.

``plane_lines`` finds the accepted pieces of each line. Between two neighbouring lines lies a
*slab*, in which the ends of their pieces are joined by straight edges. A slab is halved until the
line through its middle confirms those edges. Where a piece appears or splits, it is halved until
its two lines hardly differ. The work therefore grows with the bending of the outline, and only as
the square root of how thin the region is.

A thin arm that runs along the lines could lie between two of them. So lines across them are
searched too, and a line is added through every known point that the outline judges wrongly.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from pyhf_eft.inversion.plane_lines import (
    JUMP_PRECISION,
    MIN_STEP,
    PRECISION,
    Field,
    Line,
    Lines,
)
from pyhf_eft.inversion.plane_polygons import Slab, covers, rings_of
from pyhf_eft.inversion.plane_test import ROOT_Q_OUTSIDE_MODEL
from pyhf_eft.inversion.plane_window import CELLS
from pyhf_eft.polynomial import Array

#: The most lines of one outline. An ellipse takes about a hundred, and this many follow a ring that
#: is 10⁵ times as wide as it is thick.
_MAX_LINES = 8000
#: The first lines, and the first samples of each.
_LATTICE = np.linspace(0.0, 1.0, CELLS + 1)
#: A line between two others starts with these samples, besides those that its neighbours suggest.
_SPARSE_LATTICE = _LATTICE[::4]
#: A known point must be on the right side of the outline if its margin exceeds this.
CLEAR_MARGIN = 2.5 * PRECISION


class Sweep:
    """The outlines within one window, in fractions of its sides.

    The samples of ``root_q`` are kept, so that outlines for similar critical values cost little.
    """

    def __init__(self, root_q: Field) -> None:
        self._root_q, self.seeds = root_q, np.zeros((0, 2))
        self._columns, self._rows = Lines(root_q), Lines(lambda points: root_q(points[:, ::-1]))
        #: False once an outline has used up its lines.
        self.resolved = True

    def restart(self, seeds: Array) -> None:
        """Read √q again, in case lower fits have turned up. Seeds suggest islands and holes."""
        self.seeds, self.resolved = seeds, True
        self._columns.refresh()
        self._rows.refresh()

    def rings(self, critical: Field) -> list[Array]:
        """The closed outlines: counter-clockwise around an island, and clockwise around a hole."""
        first = dict.fromkeys(_LATTICE.tolist(), _LATTICE)
        lines = self._columns.resolved(first, critical)
        points, margins = self._witnesses(critical)
        confirmed: dict[tuple[float, float], bool] = {}
        while True:
            slabs = self._slabs(lines, confirmed, critical)
            wrong = np.flatnonzero(covers(slabs, points) != (margins < 0))
            wrong = wrong[np.abs(margins[wrong]) > CLEAR_MARGIN]
            if not len(wrong) or not self.resolved:
                return rings_of(slabs)
            # One point for each slab is enough, since the others probably lie on the same arm.
            places = np.searchsorted(sorted(lines), points[wrong, 0])
            chosen = wrong[np.unique(places, return_index=True)[1]]
            hints = {u: np.append(_LATTICE, v) for u, v in points[chosen].tolist()}
            lines |= self._columns.resolved(hints, critical)
            confirmed = {key: value for key, value in confirmed.items() if not hints.keys() & key}
            points, margins = np.delete(points, chosen, axis=0), np.delete(margins, chosen)

    def _witnesses(self, critical: Field) -> tuple[Array, Array]:
        """Points to check the outline with, and their margins: the seeds, and samples of rows."""
        first = dict.fromkeys(_LATTICE[1:-1].tolist(), _LATTICE)
        rows = self._rows.resolved(first, lambda points: critical(points[:, ::-1]))
        points = [np.column_stack([row.v, np.full(len(row.v), v)]) for v, row in rows.items()]
        at_seeds = self._root_q(self.seeds) - critical(self.seeds)
        margins = np.concatenate([at_seeds, *(row.margins for row in rows.values())])
        return np.vstack([self.seeds, *points]), margins

    def _slabs(
        self, lines: dict[float, Line], confirmed: dict[tuple[float, float], bool], critical: Field
    ) -> list[Slab]:
        """Add ``lines`` until each slab is in ``confirmed``, which says if its ends are joined."""
        while waiting := [pair for pair in pairwise(sorted(lines)) if pair not in confirmed]:
            ends = {u: lines[u].ends for pair in waiting for u in pair}
            # Lines that differ first show each other where their pieces are.
            hints: dict[float, Array] = {}
            for pair in waiting:
                if len(ends[pair[0]]) != len(ends[pair[1]]):
                    shared = _landmarks(ends[u] for u in pair)
                    hints |= {u: np.append(hints.get(u, []), shared) for u in pair}
            lines |= self._columns.resolved(hints, critical)
            changed = {u for u in hints if len(lines[u].ends) != len(ends[u])}
            for pair in [pair for pair in confirmed if changed.intersection(pair)]:
                del confirmed[pair]
            self.resolved &= len(lines) < _MAX_LINES
            middles = {}
            for a, b in waiting:
                left, right = lines[a].ends, lines[b].ends
                is_alike = len(left) == len(right)
                if is_alike and not len(left):
                    confirmed[a, b] = True
                elif not self.resolved or _is_narrow(b - a, lines[a], lines[b], is_alike):
                    confirmed[a, b] = is_alike
                else:
                    middles[a, b] = [(left + right) / 2] if is_alike else [left, right]
            hints = {
                (a + b) / 2: np.append(_SPARSE_LATTICE, _landmarks(expected))
                for (a, b), expected in middles.items()
            }
            lines |= self._columns.resolved(hints, critical)
            for (a, b), expected in middles.items():
                if len(expected) == 1 and _agrees(lines[(a + b) / 2], expected[0]):
                    confirmed[a, (a + b) / 2] = confirmed[(a + b) / 2, b] = True
        ends = {u: line.ends for u, line in lines.items()}
        return [
            Slab(a, b, ends[a], ends[b if confirmed[a, b] else a])
            for a, b in pairwise(sorted(lines))
        ]


def _landmarks(each: Iterable[Array]) -> Array:
    """The ends of the pieces of some lines, with the middle of each piece and of each gap."""
    return np.concatenate([np.append(ends, (ends[:-1] + ends[1:]) / 2) for ends in each])


def _agrees(line: Line, expected: Array) -> bool:
    """Whether a line has its ends where they were expected, within the precision."""
    ends = line.ends
    if len(ends) != len(expected):
        return False
    # The error that remains once the slab is halved is a quarter of what is allowed here.
    is_near = np.abs(line.margin_at(expected)) < PRECISION
    is_at_jump = np.abs(ends - expected) < _jump_tolerance(line, ends)
    is_inside = line.margin_at((expected[::2] + expected[1::2]) / 2) < PRECISION
    return bool(np.all(is_near | is_at_jump) and is_inside.all())


def _jump_tolerance(line: Line, ends: Array) -> Array:
    """By how much each end may be misplaced, whatever the margin is there."""
    after = np.clip(np.searchsorted(line.v, ends), 1, len(line.v) - 1)
    at_edge = np.maximum(line.roots[after - 1], line.roots[after]) >= ROOT_Q_OUTSIDE_MODEL
    return np.where(at_edge, 3 * JUMP_PRECISION, 16 * MIN_STEP)


def _is_narrow(width: float, left: Line, right: Line, is_alike: bool) -> bool:
    """Whether nothing that matters can change between two lines that are this far apart."""
    has_edge = max(left.roots.max(), right.roots.max()) >= ROOT_Q_OUTSIDE_MODEL
    if width < (JUMP_PRECISION if has_edge else 16 * MIN_STEP):
        return True
    if is_alike:
        return False
    places = _landmarks([left.ends, right.ends])
    return bool(np.all(np.abs(left.margin_at(places) - right.margin_at(places)) < 2 * PRECISION))
