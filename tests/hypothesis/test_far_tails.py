"""The weighted toys of ``auto`` in the bulk and in far tails, and plain toys that run out."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import special, stats
from support import counting, fault, gaussian, inputs, modifier, said, sample, workspace

import pyhf_eft
from pyhf_eft import Method
from pyhf_eft.distributions.weighted import Aim, Sample, Weighted
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.calibrations import GUARDED_TOYS
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.likelihood.noise import Noise


def weighted(spec, names, seed):
    profile = Profile(set_up(*inputs(spec), names))
    statistic = TwoSided(profile, Method("auto", seed=seed, progress=False)).using(GUARDED_TOYS)
    return statistic.distribution(np.zeros(len(names)))


@pytest.mark.parametrize(("dof", "p"), [(1, 0.4), (1, 0.05), (2, 1e-3), (2, 1e-9)])
def test_weighted_toys_are_unbiased_and_state_their_error(dof, p):
    names = list("ab"[:dof])
    spec, seeds = gaussian([0.0] * dof, dict(zip(names, np.eye(dof), strict=True))), 40
    q = special.chdtri(dof, p)
    values, errors = np.transpose([weighted(spec, names, s).estimate(q)[:2] for s in range(seeds)])
    assert values.mean() == pytest.approx(p, abs=4 * errors.mean() / np.sqrt(seeds))
    # A scatter over 40 seeds is uncertain by 11%.
    assert values.std() == pytest.approx(errors.mean(), rel=0.35)
    assert errors.mean() < 1.1 * min(np.sqrt(p * (1 - p) / 2000), 0.16 * p)


def test_a_pvalue_does_not_depend_on_earlier_calls_or_on_being_pickled():
    spec = counting([3, 5], [4.0, 3.0], {"c": [0.2, 0.0], "c*c": [0.1, 1.0]})
    first, second = (weighted(spec, ["c"], 0) for _ in range(2))
    second.sf([0.5, 30.0]), second.isf(0.01)
    assert first.estimate(4.0) == second.estimate(4.0)
    assert pickle.loads(pickle.dumps(first)).estimate(20.0) == second.estimate(20.0)


def test_the_ratio_of_likelihoods_and_the_distance_of_a_tilt():
    noise = Noise(np.array([0, 2]), np.array([1]), np.array([0.3]))
    reference, rng = np.array([2.0, 1.0, 0.4, 7.0]), np.random.default_rng(0)
    means = noise.tilted(reference, np.array([[1.0, -2.0, 0.5, 0.0], [-1.0, 3.0, 0.0, 0.0]]), 3.0)
    data = noise.draw(np.repeat(means[:1], 5, axis=0), rng)

    def log_likelihood(mean):
        counts = stats.poisson.logpmf(data[:, [0, 2]], mean[[0, 2]]).sum(axis=1)
        return counts + stats.norm.logpdf(data[:, 1], mean[1], 0.3)

    expected = [log_likelihood(mean) - log_likelihood(reference) for mean in means]
    assert noise.log_ratios(data, means, reference) == pytest.approx(np.transpose(expected))
    assert 2 * noise.log_ratios(means, means, reference).diagonal() == pytest.approx(9, rel=0.01)


def exact_sm_pvalue(observed, sm, linear, square):
    c = np.linspace(-60, 60, 24001)[:, None]
    rates = np.array(sm) * (1 + c * linear + c * c * square)
    counts = np.array([observed, *itertools.product(range(45), repeat=2)])
    q = (counts @ np.log(rates / sm).T - (rates - sm).sum(axis=1)).max(axis=1)
    return stats.poisson.pmf(counts[1:], sm).prod(axis=1) @ (q[1:] >= q[0] - 1e-9)


@pytest.mark.parametrize(
    ("observed", "sm", "linear", "square"),
    [
        ([8, 15], [4.0, 2.5], [0.1, 0.05], [0.3, 1.5]),
        ([5, 3], [0.4, 0.05], [0.0, 0.0], [1.0, 4.0]),
        ([0, 1], [9.0, 8.0], [1.9, 1.9], [1.0, 1.0]),  # a deficit
        ([14, 0], [5.0, 3e-4], [0.1, -90.0], [0.1, 2100.0]),  # one rare event is most of the tail
    ],
)
def test_the_significance_is_that_of_the_exact_sum(observed, sm, linear, square):
    pair = inputs(counting(observed, sm, {"c": linear, "c*c": square}))
    exact = -special.ndtri(exact_sm_pvalue(observed, sm, linear, square))
    assert 3 < exact < 6.3
    for seed in range(4):
        result = pyhf_eft.test_point(*pair, {"c": 0.0}, method=Method("auto", seed=seed))
        assert result.significance == pytest.approx(exact, abs=0.1)
        assert not result.warnings


def test_sets_and_regions_take_toys_for_evidence_against_the_sm():
    terms = {"c": [0.05, 0.0], "d": [0.0, 0.05]}
    pair = inputs(counting([500, 400], [400.0, 400.0], terms))
    one = pyhf_eft.interval(*pair, method="auto", expected=False)
    two = pyhf_eft.region(*pair, ["c", "d"], method="auto")
    assert one.method_used == two.method_used == "asymptotic"
    for test in (one.sm, two.sm):
        assert test.pvalue_error > 0
        assert test.significance == pytest.approx(-special.ndtri(test.wilks_pvalue), abs=0.1)
    assert one.to_dict()["sm"]["significance"] == -special.ndtri(one.sm.pvalue)


def test_weights_that_cannot_be_trusted_are_reported():
    class Lopsided:
        def has(self, stage):
            return False

        def sample(self, stage, batches):
            q = np.tile(np.linspace(0, 10, 100), (batches, 1))
            weights = np.full(q.shape, 1e-6 / q.size)
            weights[0, -1] = 1e-4
            return Sample(stage, q, weights)

    toys = Weighted(Lopsided(), Aim(2000), 5.0)
    statistic = TwoSided(Profile(set_up(*fault("ties_16_10"), None)), Method("auto"))
    assert statistic.estimate(toys, 5.0) == toys.estimate(5.0)
    assert "large weights" in statistic.failures()[0].cause


def test_ties_do_not_bias_auto():
    test = pyhf_eft.test_point(*fault("ties_16_10"), {"cW": 0.0}, method="auto")
    assert abs(test.pvalue - stats.poisson.sf(15, 10)) < 3 * test.pvalue_error < 0.015
    found = pyhf_eft.interval(*fault("ties_fc_7_3"), cl=0.9, method="auto", expected=False)
    # Table IV of Feldman and Cousins.
    assert np.all(np.abs(np.subtract(found.intervals, [0.89, 9.53])) < 3 * np.array(found.errors))
    assert np.max(found.errors) < 0.25


@pytest.mark.parametrize(
    ("name", "statistic", "exact"),
    [("deficit_eft_2_10", "t", 1.14), ("deficit_1_9", "qtilde", 1.81)],
)
def test_a_limit_after_a_deficit(name, statistic, exact):
    options = {"test_stat": statistic, "expected": False}
    for method in ("auto", "toys"):
        found = pyhf_eft.limit(*fault(name), **options, method=method)
        assert abs(found.observed.upper - exact) < 3 * found.observed.upper_error < 0.1 * exact
        assert not found.warnings


def test_toys_that_run_out_give_a_bound():
    pair = fault("ties_16_10")
    plain = pyhf_eft.test_point(*pair, {"cW": 4.0}, method="toys")
    assert plain.pvalue == pytest.approx(1 - 0.05 ** (1 / 2000))
    assert "< 0.0015" in str(plain)
    assert "> 3.0" in str(plain)
    auto = pyhf_eft.test_point(*pair, {"cW": 9.0}, method="auto")
    assert auto.wilks_pvalue < auto.pvalue < 1e-15
    for result in (plain, auto):
        assert result.pvalue_is_bound
        assert said(result, "only a bound")
        assert pyhf_eft.load_result(result.to_dict()) == result
    with pytest.warns(pyhf_eft.ResultWarning, match="only a bound"):
        assert pyhf_eft.hypotest(4.0, *pair, method="toys") == plain.cls


def test_a_control_sample_with_one_event_counts_as_few_events():
    result = pyhf_eft.test_point(*fault("shapesys_one_event"), {"cW": 0.0}, method="auto")
    assert "the auxiliary measurement of g[0]" in result.method_reason
    assert abs(result.pvalue - 0.053) < 3 * result.pvalue_error < 0.015


def test_a_fit_is_not_trapped_where_two_factors_of_a_rate_vanish():
    errors = [modifier(kind, kind, [0.16]) for kind in ("shapesys", "staterror")]
    spec = workspace([0], sample("b", [0.43], modifier("eftscale", "e", {"c*c": 0.5}), *errors))
    problem = set_up(*inputs(spec), None)
    a, b = np.meshgrid(*[np.linspace(0.01, 1, 991)] * 2)
    for count, pull in itertools.product([1.0, 2.0], [-0.004, -0.023]):
        rate = 0.43 * a * b
        poisson = rate - count - count * np.log(rate / count) + (0.43 / 0.16) ** 2 * a
        lowest = np.min(2 * poisson + ((b - pull) * 0.43 / 0.16) ** 2)
        start, at_sm = np.array([[0.0, 0.944, 0.947]]), Box(np.zeros(1), np.zeros(1))
        found = problem.fitter.minima(start, at_sm, np.array([count, 0.0, pull]))
        assert found.deviance[0] == pytest.approx(lowest, abs=1e-4)
