"""Turn Combine's modifiers into sparse tables.

Those that just multiply a yield by θ are left out, since ``tables`` lists them with pyhf's factors.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.likelihood.histfactory.arrays import CombineTables, Sparse
from pyhf_eft.likelihood.histfactory.variations import BLOCK, in_blocks
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.pyhf_model.combine_modifiers import (
    LOGNORMAL_REGION,
    TWO_WIDTHS_REGION,
    Morphing,
    base_parts,
    is_plain_factor,
    lognormal_parts,
)

#: A variation keeps the nominal sum if it changes it by less than this share, which is rounding.
_SUM_TOLERANCE = 1e-13


class CombineCells:
    """Collects Combine's modifiers from all samples, and builds their tables.

    ``samples`` gives the number of each sample's channel, the indices of its cells, and its spec.
    ``starts`` has the index of each parameter in pyhf's list.
    """

    def __init__(
        self, samples: Iterable[tuple[int, Array, Mapping[str, Any]]], starts: Mapping[str, int]
    ) -> None:
        self._starts = starts
        #: The number of each curve, by pyhf's parameter, its steepness and its base.
        self._curves: dict[tuple[int, float, tuple[float, ...]], int] = {}
        #: For each sample: the ``sign``, ``is_log``, ``total`` and ``keeps_sum`` of the tables.
        self._options: list[tuple[float, bool, float, bool]] = []
        nothing, no_parts = np.zeros(0, dtype=int), np.zeros((0, 2))
        #: Groups of entries. A group holds the samples or cells that its entries act on, their
        #: curves, and their odd and even parts.
        self._lognormals: list[tuple[Array, ...]] = [(nothing, nothing, no_parts)]
        self._morphs: list[tuple[Array, ...]] = [(nothing, nothing, no_parts)]
        #: Groups of binerrors, each with their cells, their parameters and their sizes.
        self._errors: list[tuple[Array, ...]] = [(nothing, nothing, np.zeros(0))]
        self._corners: list[tuple[Array, Array]] = []
        #: The channel and the cells of each sample.
        self._channels: list[int] = []
        self._own_cells: list[Array] = []
        for index, (channel, cells, sample) in enumerate(samples):
            self._channels.append(channel)
            self._own_cells.append(cells)
            # Like pyhf, keep the last of two modifiers with one name and type.
            modifiers = {(m["type"], m["name"]): m for m in sample["modifiers"]}.values()
            self._add_lognormals(index, [m for m in modifiers if m["type"] == "lognormal"])
            self._add_powers(index, [m for m in modifiers if m["type"] == "ratefactor"])
            self._add_morphs([m for m in modifiers if m["type"] == "morph"], cells, sample["data"])
            for modifier in modifiers:
                if modifier["type"] == "binerror":
                    sizes = np.array(modifier["data"], dtype=float)
                    bins = np.flatnonzero(sizes)
                    self._errors.append((cells[bins], starts[modifier["name"]] + bins, sizes[bins]))
        #: The cell of each binerror, and pyhf's parameter.
        self.error_cells, self.error_keys, self._error_sizes = _by_row(self._errors)
        #: pyhf's parameter of each curve.
        self.curve_keys = np.array([curve[0] for curve in self._curves], dtype=int)

    def _curve_numbers(self, modifiers: Sequence[Mapping[str, Any]], regions: Array) -> Array:
        pairs = zip(modifiers, (1 / regions).tolist(), strict=True)
        return np.array([self._curve(*pair, (0.0, 0.0, 0.0)) for pair in pairs], dtype=int)

    def _curve(self, modifier: Mapping[str, Any], steepness: float, base: tuple[float, ...]) -> int:
        key = self._starts[modifier["name"]], steepness, base
        return self._curves.setdefault(key, len(self._curves))

    def _add_powers(self, sample: int, modifiers: Sequence[Mapping[str, Any]]) -> None:
        """A power is a lognormal whose curve is the logarithm of the base."""
        for modifier in modifiers:
            if not is_plain_factor(modifier):
                curve = self._curve(modifier, 1 / TWO_WIDTHS_REGION, base_parts(modifier))
                parts = np.array([[0.0, modifier["data"].get("power", 1)]])
                self._lognormals.append((np.array([sample]), np.array([curve]), parts))

    def _add_lognormals(self, sample: int, modifiers: Sequence[Mapping[str, Any]]) -> None:
        curves = self._curve_numbers(modifiers, np.full(len(modifiers), LOGNORMAL_REGION))
        rows = np.full(len(curves), sample)
        self._lognormals.append((rows, curves, np.column_stack(lognormal_parts(modifiers))))

    def _add_morphs(self, modifiers: Sequence[Mapping[str, Any]], cells: Array, data: Any) -> None:
        if not modifiers:
            self._options.append((0.0, False, 0.0, True))
            return
        nominal = np.array(data, dtype=float)
        morphing = Morphing(modifiers, nominal)
        self._corners.append((cells, morphing.corners))
        parts = np.stack([morphing.odd, morphing.even], axis=-1)
        which, bins = np.nonzero(parts.any(axis=-1))
        curves = self._curve_numbers(modifiers, morphing.regions)
        self._morphs.append((cells[bins], curves[which], parts[which, bins]))
        same_sums = np.abs(parts.sum(axis=1)).max() < _SUM_TOLERANCE * np.abs(nominal).sum()
        total = nominal.sum() if morphing.normalise else 0.0
        self._options.append((morphing.sign, morphing.log, total, same_sums and not morphing.log))

    def tables(self, columns: Array) -> CombineTables:
        """The tables, given the column of each of pyhf's parameters."""
        sign, is_log, total, keeps_sum = np.array(self._options, dtype=float).T.copy()
        samples, sizes = np.arange(len(sign)), list(map(len, self._own_cells))
        sample_of = np.repeat(samples, sizes)[np.argsort(np.concatenate(self._own_cells))]
        places = (samples - np.searchsorted(self._channels, self._channels)) % BLOCK
        morphs = in_blocks(places[sample_of], *_joined(self._morphs))
        is_restored = np.isin(samples, (samples - places)[total != 0])
        restoring, restoring_entry = _restoring(morphs, sample_of, is_restored)
        rows, corner = np.arange(len(sample_of) + 1), np.zeros(len(sample_of))
        for cells, corners in self._corners:
            corner[cells] = corners
        return CombineTables(
            used=bool(self._curves or len(self.error_cells)),
            curve_column=columns[self.curve_keys].astype(np.uint32),
            curve_steepness=np.array([curve[1] for curve in self._curves], dtype=float),
            curve_base=np.array([curve[2] for curve in self._curves], dtype=float).reshape(-1, 3),
            lognormals=in_blocks(places, *_joined(self._lognormals)),
            morphs=morphs,
            sign=sign,
            is_log=is_log > 0,
            total=total,
            keeps_sum=keeps_sum > 0,
            restoring=restoring,
            restoring_entry=restoring_entry,
            corner=corner,
            error_start=np.searchsorted(self.error_cells, rows).astype(np.uint32),
            error_column=columns[self.error_keys].astype(np.uint32),
            error_size=self._error_sizes,
        )


def _restoring(morphs: Sparse, sample_of: Array, is_restored: Array) -> tuple[Sparse, Array]:
    """Return ``CombineTables.restoring`` and ``restoring_entry``.

    ``sample_of`` has the sample of each cell. ``is_restored`` marks the first sample of each block
    that needs entries.
    """
    stride = int(morphs.column.max(initial=0)) + 1
    leaders = np.repeat(sample_of, np.diff(morphs.start))
    keys = leaders * stride + morphs.column
    listed = np.unique(keys[is_restored[leaders]])
    start = np.searchsorted(listed, stride * np.arange(len(is_restored) + 1))
    table = Sparse(start.astype(np.uint32), (listed % stride).astype(np.uint32), np.zeros((0, 0)))
    return table, np.searchsorted(listed, keys).astype(np.uint32)


def _joined(parts: Sequence[tuple[Array, ...]]) -> list[Array]:
    """Join the entries of all samples."""
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def _by_row(parts: Sequence[tuple[Array, ...]]) -> list[Array]:
    """Join the entries of all samples, in the order of their rows, which come first in each."""
    joined = _joined(parts)
    order = np.argsort(joined[0], kind="stable")
    return [array[order] for array in joined]
