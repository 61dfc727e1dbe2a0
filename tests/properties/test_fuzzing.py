"""A slice of what docs/scripts/fuzz.py runs for longer."""

import pytest
from properties.fuzzing import PARSERS, is_read


@pytest.mark.parametrize("parser", PARSERS)
def test_only_input_errors_come_out(parser, tmp_path):
    outcomes = {is_read(parser, seed, tmp_path) for seed in range(150)}
    assert outcomes == {True, False}
