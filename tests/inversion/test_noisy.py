"""The search for a noisy crossing, on curves whose answer is known."""

import numpy as np
import pytest
from scipy import optimize, special
from support import case, counting, gaussian, inputs

import pyhf_eft
from pyhf_eft import Method
from pyhf_eft.distributions.base import Estimate
from pyhf_eft.execution.runner import Runner
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.line_guide import Costly, Guide
from pyhf_eft.inversion.line_pooled import pooled_crossings
from pyhf_eft.inversion.line_sampled import sampled_crossings

SEARCHES = {
    "sampled": lambda guide, error: sampled_crossings(guide),
    "pooled": lambda guide, error: pooled_crossings(guide, list, error, may_jump=False),
}


def guide_of(true, base, nodes, error, **options):
    """The guide for two significances, whose measurements state an error and have none."""
    costly = Costly(
        lambda c, full: Estimate(2 * special.ndtr(-true(c)), error), Runner().progress, **options
    )
    return Guide(costly, lambda c: Estimate(2 * special.ndtr(-base(c))), list(nodes), 0.05)


@pytest.mark.parametrize("search", SEARCHES)
def test_a_crossing_between_a_point_nearby_and_one_far_out_on_a_plateau(search):
    def base(c):
        return 2.1 * c / (c + 1)

    def true(c):
        return base(c) * (1 + 0.3 * (base(c) - 1.5))

    nodes, visited = np.geomspace(0.1, 500, 14).tolist(), {2.5: True, 500.0: True}
    found = SEARCHES[search](guide_of(true, base, nodes, 0.012, visited=visited), 0.012)
    (end,) = found.ends
    # It promises the precision of one evaluation, although these have no noise.
    assert 2 * special.ndtr(-true(end.value)) == pytest.approx(0.05, abs=0.012)
    assert abs(end.value - optimize.brentq(lambda c: true(c) - 1.96, 1, 100)) < end.error


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("ratio", [0.7, 1.02, 1.1, 1.5])
def test_a_constant_ratio_is_found_in_few_measurements(search, ratio):
    guide = guide_of(lambda c: ratio * c, lambda c: c, np.linspace(0.1, 4, 14).tolist(), 0.005)
    (end,) = SEARCHES[search](guide, 0.005).ends
    assert end.value == pytest.approx(special.ndtri(0.975) / ratio)
    assert end.error == pytest.approx(0.005 / (2 * 0.05845 * ratio), rel=0.1)
    assert len(guide.measured) <= 3


def test_a_jump_across_the_level_lies_within_the_error():
    guide = guide_of(lambda c: 1.5 + (c > 2.345), lambda c: c, np.linspace(0.1, 4, 14), 0.005)
    (end,) = pooled_crossings(guide, list, 0.005, may_jump=True).ends
    assert abs(end.value - 2.345) < end.error < 0.1


@pytest.mark.parametrize("nsigma", [-2, -1, 0])
def test_an_expected_cls_states_the_error_of_its_quantile(nsigma):
    profile = Profile(set_up(*inputs(gaussian([0.0], {"c": [1.0]})), None))
    point = np.array([2.0 - nsigma])
    methods = (Method("toys", toys=2000, seed=seed, progress=False) for seed in range(60))
    values, errors = np.transpose([TwoSided(profile, m).cls(point, nsigma)[:2] for m in methods])
    assert errors.mean() == pytest.approx(values.std(), rel=0.25)


@pytest.mark.slow
def test_the_band_of_auto_agrees_with_that_of_many_toys():
    pair = inputs(counting([13, 15], [14.0, 12.0], {"c": [0.2, 0.0], "c*c": [0.1, 1.0]}))
    auto, toys = (pyhf_eft.limit(*pair, method=m) for m in ("auto", Method("toys", toys=8000)))
    assert auto.method_used == "toys"
    for ours, theirs in zip(
        *((r.observed, *r.expected[1:], r.asimov) for r in (auto, toys)), strict=True
    ):
        assert ours.upper_error < 0.1 * ours.upper
        assert abs(ours.upper - theirs.upper) < 3 * np.hypot(ours.upper_error, theirs.upper_error)


def test_the_limits_of_an_even_model_are_mirror_images():
    result = pyhf_eft.limit(
        *inputs(counting([3, 1], [2.5, 1.0], {"c*c": [0.2, 1.0]})), method="auto"
    )
    assert result.method_used == "toys"
    for one in (result.observed, *result.expected, result.asimov):
        assert (one.lower, one.lower_error) == (-one.upper, one.upper_error)


def test_a_plateau_near_the_level_is_measured_only_where_it_can_still_change():
    def base(c):
        return 1.9 * c / (c + 1)

    nodes, visited = np.geomspace(0.1, 1e5, 40).tolist(), {200.0: True}
    guide = guide_of(
        base, base, nodes, 0.005, visited=visited, length=lambda a, b: base(b) - base(a)
    )
    found = sampled_crossings(guide)
    assert (found.ends, found.accepted) == ([], (True, True))
    assert max(visited) == 200


def test_a_low_ratio_at_the_sm_does_not_hide_the_ends():
    # Plain toys give p = 0.043 ± 0.005 at ±28, although near the SM they are far above asymptotics.
    found = pyhf_eft.interval(*case("sbottom_B"), expected=False)
    assert np.ravel(found.intervals) == pytest.approx([-27.5, 27.5], abs=3 * np.max(found.errors))
    assert np.max(found.errors) < 3
