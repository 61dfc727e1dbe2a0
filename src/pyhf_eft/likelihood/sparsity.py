"""Store only the non-zero part of a large Jacobian, in which each channel has few parameters.

A stored row starts with its *dense* columns, which every bin has. Its other columns belong to the
*sparse* parameters of the bin's channel. Without any, it is stored as an ordinary matrix.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyhf_eft.polynomial import Array


class Sparsity(NamedTuple):
    """Which sparse parameters act on each channel."""

    #: The number of sparse parameters.
    size: int
    #: The first bin of each channel, and then the number of all.
    bins: Array
    #: For each channel, rising indices among the sparse parameters. A channel that has fewer than
    #: the others is filled up with some that have no effect on it.
    columns: Array

    @classmethod
    def none(cls) -> Sparsity:
        """The sparsity of an ordinary matrix."""
        return cls(0, np.zeros(1, dtype=np.int64), np.zeros((0, 0), dtype=np.uint32))

    @property
    def omitted(self) -> int:
        """The number of zeros that each stored row leaves out."""
        return self.size - self.columns.shape[1]

    def expanded(self, stored: Array) -> Array:
        """The ordinary matrix."""
        if not self.size:
            return stored
        matrix = np.zeros((len(stored), stored.shape[1] + self.omitted))
        for rows, columns in self._blocks(stored):
            matrix[rows, columns] = stored[rows]
        return matrix

    def times(self, stored: Array, right: Array) -> Array:
        """The product of the matrix with another."""
        if not self.size:
            return stored @ right
        product = np.empty((len(stored), right.shape[1]), np.result_type(stored, right))
        for rows, columns in self._blocks(stored):
            np.matmul(stored[rows], right[columns], out=product[rows])
        return product

    def scaled(self, stored: Array, factors: Array) -> Array:
        """The stored form of the matrix with each column multiplied by its factor."""
        if not self.size:
            return stored * factors
        return np.vstack(
            [stored[rows] * factors[columns] for rows, columns in self._blocks(stored)]
        )

    def transposed_times(self, stored: Array, right: Array) -> Array:
        """The product of the transposed matrix with another."""
        if not self.size:
            return stored.T @ right
        product = np.zeros((stored.shape[1] + self.omitted, right.shape[1]))
        for rows, columns in self._blocks(stored):
            product[columns] += stored[rows].T @ right[rows]
        return product

    def gram(self, stored: Array) -> Array:
        """The product of the transposed matrix with itself."""
        if not self.size:
            return stored.T @ stored
        size = stored.shape[1] + self.omitted
        product = np.zeros(size * size)
        for rows, columns in self._blocks(stored):
            places = size * columns[:, None] + columns
            np.add.at(product, places.ravel(), (stored[rows].T @ stored[rows]).ravel())
        return product.reshape(size, size)

    def _blocks(self, stored: Array) -> Iterator[tuple[slice, Array]]:
        """The rows of each channel, and the columns of the matrix that they store."""
        dense = stored.shape[1] - self.columns.shape[1]
        for first, end, own in zip(self.bins, self.bins[1:], self.columns, strict=False):
            yield slice(first, end), np.append(np.arange(dense), dense + own.astype(int))
