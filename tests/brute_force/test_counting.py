"""``auto`` against exact sums on a few of the models of docs/scripts/counting_models.py."""

import numpy as np
import pytest
from brute_force.counting import ERRORS, compare


@pytest.mark.parametrize("seed", range(8))
def test_auto_agrees_with_exact_sums(seed):
    pulls = compare(seed)
    assert pulls
    for kind, values in pulls.items():
        assert np.all(np.abs(values) < ERRORS), kind
