"""Find the sparsity of a model's Jacobian, and multiply by its sparse part in compiled code.

``likelihood/sparsity.py`` describes how such a Jacobian is stored. Here a vector has one entry for
each sparse parameter, and ``room`` is working memory for those of one channel.
"""

from __future__ import annotations

import numpy as np

from pyhf_eft.compiled.algebra import add_multiple, dot, fill
from pyhf_eft.compiled.cholesky import MAX_SMALL_SIZE
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.likelihood.histfactory.arrays import Tables
from pyhf_eft.likelihood.sparsity import Sparsity
from pyhf_eft.polynomial import Array

#: A Jacobian is stored as sparse if no channel has more than this share of the parameters. Beyond
#: it, the dense products of BLAS are about as fast.
_MAX_CHANNEL_SHARE = 0.5
#: With more parameters for each bin than this, it is cheaper to eliminate them in the space of the
#: bins, which needs the dense Jacobian.
_MAX_PARAMETERS_PER_BIN = 2


def sparsity_of(tables: Tables, first: int, size: int) -> Sparsity:
    """The sparsity in ``size`` columns from ``first`` on, or none if that would save no work."""
    bins, samples, combine = tables.channel_bins, tables.channel_samples, tables.combine
    if not MAX_SMALL_SIZE < size < _MAX_PARAMETERS_PER_BIN * bins[-1]:
        return Sparsity.none()
    cells = np.append(0, np.cumsum(np.diff(bins) * np.diff(samples)))
    entries = [
        (tables.histosys.start[cells], tables.histosys.column),
        (tables.factors.start[cells], tables.factors.column),
        (tables.normsys.start[samples], tables.normsys.column),
        (combine.morphs.start[cells], combine.curve_column[combine.morphs.column]),
        (combine.lognormals.start[samples], combine.curve_column[combine.lognormals.column]),
        (combine.error_start[cells], combine.error_column),
    ]
    acts = np.zeros((len(bins) - 1, size), dtype=bool)
    for starts, columns in entries:
        channels = np.repeat(np.arange(len(acts)), np.diff(starts))
        is_own = (first <= columns) & (columns < first + size)
        acts[channels[is_own], columns[is_own] - first] = True
    width = max(acts.sum(axis=1).max(), 1)
    if width > _MAX_CHANNEL_SHARE * size:
        return Sparsity.none()
    columns = np.sort(np.argsort(~acts, axis=1, kind="stable")[:, :width])
    return Sparsity(size, bins.astype(np.int64), np.ascontiguousarray(columns, dtype=np.uint32))


@compiled
def gather(room: Array, columns: Array, vector: Array) -> None:
    """room = vector[columns]."""
    for k in range(len(columns)):
        room[k] = vector[columns[k]]


@compiled
def scatter(vector: Array, columns: Array, room: Array) -> None:
    """vector[columns] += room."""
    for k in range(len(columns)):
        vector[columns[k]] += room[k]


@compiled
def add_sparse_product(
    target: Array, sparsity: Sparsity, stored: Array, vector: Array, room: Array
) -> None:
    """target += J vector."""
    dense = stored.shape[1] - len(room)
    for channel in range(len(sparsity.columns)):
        gather(room, sparsity.columns[channel], vector)
        for b in range(sparsity.bins[channel], sparsity.bins[channel + 1]):
            target[b] += dot(room, stored[b, dense:])


@compiled
def add_sparse_rows(
    target: Array, factor: float, weights: Array, sparsity: Sparsity, stored: Array, room: Array
) -> None:
    """target += factor Jᵀ weights."""
    dense = stored.shape[1] - len(room)
    for channel in range(len(sparsity.columns)):
        fill(room, 0.0)
        for b in range(sparsity.bins[channel], sparsity.bins[channel + 1]):
            add_multiple(room, factor * weights[b], stored[b, dense:])
        scatter(target, sparsity.columns[channel], room)


@compiled
def add_sparse_squares(
    target: Array, weights: Array, sparsity: Sparsity, stored: Array, room: Array
) -> None:
    """target += the diagonal of Jᵀ diag(weights) J."""
    dense = stored.shape[1] - len(room)
    for channel in range(len(sparsity.columns)):
        fill(room, 0.0)
        for b in range(sparsity.bins[channel], sparsity.bins[channel + 1]):
            row, weight = stored[b, dense:], weights[b]
            for k in range(len(room)):
                room[k] += weight * row[k] * row[k]
        scatter(target, sparsity.columns[channel], room)
