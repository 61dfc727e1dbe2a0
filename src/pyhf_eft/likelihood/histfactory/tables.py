"""Turn a pyhf model's spec into the sparse tables of the compiled likelihood."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from pyhf_eft.likelihood.histfactory.arrays import Sparse, Tables
from pyhf_eft.likelihood.histfactory.combine_tables import CombineCells
from pyhf_eft.likelihood.histfactory.interpolation import HISTOSYS_CODES, normsys_table
from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import common_basis
from pyhf_eft.workspace.pyhf_model.combine_modifiers import is_plain_factor
from pyhf_eft.workspace.pyhf_model.deferred import DeferredMainModel
from pyhf_eft.workspace.pyhf_model.modifiers import sample_product

#: The modifiers that multiply a bin by their parameter.
_FACTORS = ("normfactor", "lumi", "staterror", "shapesys", "shapefactor", "bincount")
#: Up and down variations give a kink if their even part exceeds this share of the odd one. A
#: smaller one is rounding.
_MIN_ASYMMETRY = 1e-10


@dataclass(frozen=True)
class _Entries:
    """For each entry: its cell or sample, its monomial or pyhf's parameter, and its numbers."""

    rows: Array
    keys: Array
    values: Array

    @classmethod
    def of(cls, parts: Sequence[tuple[Array, Array, Array]], width: int) -> _Entries:
        nothing = np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros((0, width))
        return cls(*(np.concatenate(arrays) for arrays in zip(nothing, *parts, strict=True)))

    def sparse(self, rows: int, columns: Array) -> Sparse:
        order = np.argsort(self.rows, kind="stable")
        start = np.searchsorted(self.rows[order], np.arange(rows + 1))
        column = columns[self.keys[order]]
        return Sparse(start.astype(np.uint32), column.astype(np.uint32), self.values[order])


class Cells:
    """The entries of every sample in every bin, with the terms in the ``active`` coefficients.

    Samples whose EFT factor is always 0, as the templates of coefficients held at 0, are left out.
    """

    def __init__(self, model: Any, active: Sequence[str], held: Mapping[str, float]) -> None:
        self._model, config = model, model.config
        by_name = {channel["name"]: channel["samples"] for channel in model.spec["channels"]}
        channels = [by_name[name] for name in config.channels]
        nonzero = {*active, *(name for name, value in held.items() if value)}
        products = [sample_product(sample, active, nonzero) for sample in chain(*channels)]
        self.monomials, self.basis, expanded = common_basis(products, active, held)
        self._channels, self._expanded = _without_zeros(channels, expanded)
        self._starts = {name: config.par_slice(name).start for name in config.par_order}
        sizes = [config.channel_nbins[name] for name in config.channels]
        depths = [len(samples) for samples in self._channels]
        self._bins, self._samples = np.cumsum([0, *sizes]), np.cumsum([0, *depths])
        #: The bin of each cell.
        self.bin_of = np.repeat(np.arange(config.nmaindata), np.repeat(depths, sizes))
        self._collect()
        self._combine = CombineCells(self._each_sample(), self._starts)

    def _each_sample(self) -> Iterator[tuple[int, Array, Mapping[str, Any]]]:
        """Each sample of each channel, with the channel's number and its own cells."""
        first = 0
        for channel, samples in enumerate(self._channels):
            bins = np.arange(len(samples[0]["data"]))
            for position, sample in enumerate(samples):
                yield channel, first + position + len(samples) * bins, sample
            first += len(samples) * len(bins)

    def _collect(self) -> None:
        self._nominal, self._constant = np.zeros((2, len(self.bin_of)))
        place = {monomial: index for index, monomial in enumerate(self.monomials)}
        terms, histosys, factors, normsys = [], [], [], []
        used: dict[str, dict[int, int]] = {}
        for number, (channel, cells, sample) in enumerate(self._each_sample()):
            nominal = self._nominal[cells] = np.array(sample["data"], dtype=float)
            self._constant[cells] = self._expanded[number].get((), 0.0)
            own = [(place[m], values) for m, values in self._expanded[number].items() if m]
            if own:
                keys, table = (np.array(column) for column in zip(*own, strict=True))
                which, where = np.nonzero(table)
                terms.append((cells[where], keys[which], table[which, where, None]))
            shapes = []
            # Like pyhf, keep the last of two modifiers with one name and type.
            modifiers = {(m["type"], m["name"]): m for m in sample["modifiers"]}
            for (kind, name), modifier in modifiers.items():
                data = modifier["data"]
                if kind == "histosys":
                    shapes.append((self._starts[name], data["hi_data"], data["lo_data"]))
                elif kind == "normsys" and not data["hi"] == data["lo"] == 1:
                    normsys.append((number, self._starts[name], data["hi"], data["lo"]))
                elif kind in _FACTORS or (kind == "ratefactor" and is_plain_factor(modifier)):
                    keys = self._factor(kind, name, channel, used.setdefault(name, {}))
                    factors.append((cells, keys, np.zeros((len(cells), 0))))
            if shapes:
                keys, hi, lo = (np.array(column) for column in zip(*shapes, strict=True))
                up, down = hi - nominal, lo - nominal
                which, where = np.nonzero((up != 0) | (down != 0))
                parts = np.stack([up - down, up + down], axis=-1)[which, where] / 2
                histosys.append((cells[where], keys[which], parts))
        self._terms, self._histosys = _Entries.of(terms, 1), _Entries.of(histosys, 2)
        self._factors = _Entries.of(factors, 0)
        rows, keys, hi, lo = np.array(normsys, dtype=float).reshape(-1, 4).T
        self._normsys = _Entries(rows.astype(int), keys.astype(int), normsys_table(hi, lo))

    def _factor(self, kind: str, name: str, channel: int, used: dict[int, int]) -> Array:
        """The parameter by which a modifier multiplies each bin of a channel."""
        size, own = (
            self._bins[channel + 1] - self._bins[channel],
            self._model.config.par_slice(name),
        )
        if kind in ("normfactor", "lumi", "ratefactor"):
            return np.full(size, own.start)
        # A staterror in several channels has its own parameters in each.
        used[channel] = size
        earlier = sum(used.values()) - size if kind == "staterror" else 0
        index = own.start + earlier + np.arange(size)
        # Bins beyond the size of a shared shapefactor get parameter 0 in pyhf.
        return np.where(index < own.stop, index, 0)

    def local_bins(self) -> Array:
        """For each of pyhf's parameters: the only bin that it acts on, or else −1.

        Only binerrors and parameters that are themselves factors can be local to a bin. A parameter
        that acts on nothing counts as local to the first bin, where it costs least.
        """
        count, factors = self._model.config.npars, self._factors
        first, last = np.full(count, len(self.bin_of)), np.full(count, -1)
        np.minimum.at(first, factors.keys, self.bin_of[factors.rows])
        np.maximum.at(last, factors.keys, self.bin_of[factors.rows])
        np.minimum.at(first, self._combine.error_keys, self.bin_of[self._combine.error_cells])
        np.maximum.at(last, self._combine.error_keys, self.bin_of[self._combine.error_cells])
        first[last < 0] = last[last < 0] = 0
        last[self._histosys.keys] = last[self._normsys.keys] = last[self._combine.curve_keys] = -1
        return np.where(first == last, last, -1)

    def kinked(self) -> Array:
        """Which of pyhf's parameters have a kink at 0, as under interpolation codes 0 and 1."""
        kinked = np.zeros(self._model.config.npars, dtype=bool)
        if interpolation_code(self._model, "histosys") == "code0":
            odd, even = np.abs(self._histosys.values).T
            kinked[self._histosys.keys[even > _MIN_ASYMMETRY * odd]] = True
        if interpolation_code(self._model, "normsys") == "code1":
            up, down = self._normsys.values[:, 6:8].T
            kinked[self._normsys.keys[np.abs(up - down) > _MIN_ASYMMETRY * np.abs(up + down)]] = (
                True
            )
        return kinked

    def polynomial(self) -> Array:
        """The EFT factor with shape (1 + monomials, pyhf's samples, bins)."""
        config = self._model.config
        row = {monomial: index for index, monomial in enumerate([(), *self.monomials])}
        table = np.zeros((len(row), len(config.samples), config.nmaindata))
        for (_, cells, sample), terms in zip(self._each_sample(), self._expanded, strict=True):
            for monomial, values in terms.items():
                table[row[monomial], config.samples.index(sample["name"]), self.bin_of[cells]] = (
                    values
                )
        return table

    def tables(self, free: Array, local_bins: Array, values: Array) -> Tables:
        """The tables for pyhf's parameters ``free``, which end with local ones in these bins.

        The others keep their ``values``.
        """
        config, main = self._model.config, self._model.main_model
        fixed = np.setdiff1d(np.arange(config.npars), free)
        columns = len(self.monomials) + np.argsort(np.concatenate([free, fixed]))
        cells, normsys = len(self.bin_of), self._normsys.sparse(int(self._samples[-1]), columns)
        smooth = interpolation_code(self._model, "normsys") != "code1"
        if not smooth:  # the even part of the exponent, which gives the kink exactly
            normsys.values[:, 8] = (normsys.values[:, 6] - normsys.values[:, 7]) / 2
        code = interpolation_code(self._model, "histosys")
        return Tables(
            channel_bins=self._bins,
            channel_samples=self._samples,
            nominal=self._nominal,
            constant=self._constant,
            terms=self._terms.sparse(cells, np.arange(len(self.monomials))),
            histosys=self._histosys.sparse(cells, columns),
            factors=self._factors.sparse(cells, columns),
            normsys=normsys,
            bin_locals=np.searchsorted(local_bins, np.arange(config.nmaindata + 1)),
            fixed=values[fixed],
            shifting=np.unique(columns[self._histosys.keys]),
            histosys_code=HISTOSYS_CODES.index(code) if code in HISTOSYS_CODES else 0,
            normsys_edge=float(smooth),
            clip_sample=-math.inf
            if main.clip_sample_data is None
            else float(main.clip_sample_data),
            clip_bin=-math.inf if main.clip_bin_data is None else float(main.clip_bin_data),
            sample_names=len(config.samples),
            combine=self._combine.tables(columns),
        )


def _without_zeros(
    channels: Sequence[Sequence[Any]], expanded: Sequence[Any]
) -> tuple[list[list[Any]], list[Any]]:
    """The samples with any term, by channel, and their terms. A channel keeps at least one."""
    each_terms, kept = iter(expanded), []
    for samples in channels:
        pairs = list(zip(samples, each_terms, strict=False))
        kept.append([pair for pair in pairs if any(map(np.any, pair[1].values()))] or pairs[:1])
    return [[sample for sample, _ in pairs] for pairs in kept], [terms for _, terms in chain(*kept)]


def interpolation_code(model: Any, kind: str) -> str:
    """The code that the model uses for ``histosys`` or ``normsys``."""
    main = model.main_model
    is_deferred = isinstance(main, DeferredMainModel)
    appliers = main.empty_appliers if is_deferred else main.modifiers_appliers
    return str(getattr(appliers.get(kind), "interpcode", ""))
