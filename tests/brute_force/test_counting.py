"""``auto`` against exact sums on a few of the models of docs/scripts/counting_models.py."""

import numpy as np
import pytest
from brute_force.counting import ERRORS, compare


# The limit of 1132 lies where CLs is flat, and 2404 has jumps only away from its best fit.
@pytest.mark.parametrize(
    "seed", [*(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1)), 2, 1132, 2404]
)
def test_auto_agrees_with_exact_sums(seed):
    pulls = compare(seed)
    assert pulls
    for kind, values in pulls.items():
        assert np.all(np.abs(values) < ERRORS), kind
