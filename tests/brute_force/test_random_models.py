"""A slice of the comparison that docs/scripts/random_models.py runs on thousands of models."""

from dataclasses import replace

import pytest
from brute_force.by_default import DEFAULT_CHECKS, ByDefault
from brute_force.comparison import Comparison, disagreements, of_seed
from brute_force.models import random_model

#: Models with a feature that the first ones lack.
RARE = {
    545: "a limit in a far tail rests on a fit to the Asimov data that is hard to find",
    595: "a minimum creeps outward along a valley each time that it is fitted",
    680: "a quartic term ends a set that the other coefficients keep open for long",
    1135: "a piece lies along a distant valley",
    1367: "a piece of a ratio's set lies around a minimum beyond the search limit",
    1467: "the mirror image of a minimum on a bound is no minimum",
    1636: "a mirror image predicts the same only while another coefficient is on its bound",
    1995: "a fit far out follows a nearly flat, bent valley",
    7007: "a piece lies around a higher minimum at which a free normalisation is small",
    9156: "a region holds a minimum whose error ellipse is 10⁹ times as long as it is wide",
    9187: "a piece lies along a distant valley, at whose end q jumps",
    12453: "q levels off just above the critical value of a region",
}
SLOW = {3, 545, 680, 1135, 1995, 9187}


@pytest.mark.parametrize(
    "seed",
    [pytest.param(seed, marks=[pytest.mark.slow] * (seed in SLOW)) for seed in (*range(16), *RARE)],
)
def test_every_analysis_agrees_with_brute_force(seed):
    assert disagreements(of_seed(seed)) == []


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_default_method_agrees_with_the_oracles_toys_and_with_itself(seed):
    assert disagreements(ByDefault(random_model(seed)), DEFAULT_CHECKS) == []


def test_the_comparison_notices_a_lost_island():
    comparison = Comparison(random_model(9156).first(2))
    found = comparison.region
    comparison.region = replace(found, contours=(replace(found.contours[0], islands=()),))
    assert list(comparison.check_region())


def with_several_pieces():
    return next(one for one in map(of_seed, range(30)) if len(one.interval.intervals) > 1)


def test_the_comparison_notices_a_lost_piece():
    comparison = with_several_pieces()
    found = comparison.interval
    comparison.interval = replace(found, intervals=found.intervals[1:], ends=found.ends[1:])
    assert any("is lost" in text for text in comparison.check_interval())


def test_the_comparison_notices_a_filled_gap():
    comparison = with_several_pieces()
    found = comparison.interval
    whole = found.intervals[0][0], found.intervals[-1][1]
    ends = found.ends[0][0], found.ends[-1][1]
    comparison.interval = replace(found, intervals=(whole,), ends=(ends,))
    assert any("is wrong at" in text for text in comparison.check_interval())
