"""A box of bounds, usually on the coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhf_eft.polynomial import Array


@dataclass(frozen=True)
class Box:
    """Lower and upper bounds on the coefficients, or on θ. Equal bounds fix a parameter."""

    lower: Array
    upper: Array

    def fixing(self, mask: Array, values: Array) -> Box:
        """The box with the masked coefficients fixed at these values."""
        return Box(np.where(mask, values, self.lower), np.where(mask, values, self.upper))
