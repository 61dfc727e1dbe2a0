"""The root finder along a line, on functions whose roots are known."""

import math

import pytest

from pyhf_eft.inversion.line_root import root

ANYWHERE = -math.inf, math.inf


@pytest.mark.parametrize(("first", "second"), [(0.0, 5.0), (0.1, 0.2), (9.0, 8.0)])
def test_a_root_is_found_with_or_without_a_bracket(first, second):
    found = root(lambda c: math.exp(c) - 7, first, second, 1e-10, ANYWHERE)
    assert found == pytest.approx(math.log(7), abs=1e-9)


def test_a_plateau_is_crossed():
    found = root(lambda c: max(c, 1e6) - 2e6, 0.0, 1.0, 1e-3, ANYWHERE)
    assert found == pytest.approx(2e6, abs=1e-3)


def test_there_is_no_root_beyond_the_limits():
    assert root(lambda c: c - 3, 0.0, 1.0, 1e-9, (-2.0, 2.0)) is None


def test_a_jump_is_located_from_the_side_that_is_nearer_to_0():
    found = root(lambda c: 2.0 if c >= 0.3 else -40.0, 0.0, 1.0, 1e-6, ANYWHERE)
    assert 0.3 <= found < 0.3 + 2e-6
