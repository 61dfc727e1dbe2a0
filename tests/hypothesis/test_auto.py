"""What ``auto`` chooses, and its toys against exact sums."""

import itertools

import numpy as np
import pytest
from scipy import stats
from support import counting, fault, gaussian, inputs, modifier

import pyhf_eft
from pyhf_eft import Method


def lopsided(even):
    data = {"hi_data": [1e4 + 100 * (even + 0.3)], "lo_data": [1e4 + 100 * (even - 0.3)]}
    return counting([1e4], [1e4], {"c*c": 0.01}, modifier("histosys", "h", data))


CHOICES = {
    "asymptotic": (lopsided(0.0), "assumptions hold"),
    "corrected": (lopsided(0.2), "shift the mean"),
    "toys": (counting([3, 5], [4.0, 3.0], {"c": [0.2, 0.0], "c*c": [0.1, 1.0]}), "Few events"),
}


@pytest.mark.parametrize("name", CHOICES)
@pytest.mark.parametrize("function", ["interval", "limit", "test_point"])
def test_auto_says_which_and_why_and_asks_for_nothing_else(function, name):
    spec, reason = CHOICES[name]
    options = {"at": {"c": 1.0}} if function == "test_point" else {"expected": False}
    plain, auto = (
        getattr(pyhf_eft, function)(*inputs(spec), **options, method=method)
        for method in ("asymptotic", "auto")
    )
    assert (auto.method, auto.method_used) == ("auto", name)
    assert reason in auto.method_reason
    assert not any("method" in note for note in auto.warnings)
    assert any("method auto" in note for note in plain.warnings) == (name != "asymptotic")


def test_the_calculator_takes_auto():
    pair = inputs(CHOICES["toys"][0])
    cls = pyhf_eft.hypotest(1.0, *pair, method="auto")
    # The two have different toys, and the CLs of each has an error of about 0.02.
    assert cls == pytest.approx(pyhf_eft.test_point(*pair, {"c": 1.0}).cls, abs=0.06)
    assert cls != pytest.approx(pyhf_eft.hypotest(1.0, *pair, method="asymptotic"))


def exact_pvalue(model, observed, value):
    """The sum over all likely counts, with fits on a grid."""
    grid = np.append(value, np.linspace(-8, 8, 8001))
    rates = np.array([model.expected_actualdata([c]) for c in grid])
    rates = rates[np.all(rates >= 0, axis=1)]
    ranges = [range(int(stats.poisson.isf(1e-5, mean)) + 1) for mean in rates[0]]
    counts = np.array([observed, *itertools.product(*ranges)])
    likelihoods = counts @ np.log(rates + 1e-300).T - rates.sum(axis=1)
    q = 2 * (likelihoods.max(axis=1) - likelihoods[:, 0])
    return stats.poisson.pmf(counts[1:], rates[0]).prod(axis=1) @ (q[1:] >= q[0] - 1e-9)


@pytest.mark.parametrize(
    ("pair", "value"),
    [(lambda: fault("empty_bins"), -0.8), (lambda: inputs(CHOICES["toys"][0]), 1.5)],
)
def test_toy_pvalues_are_the_exact_sums(pair, value):
    data, model = pair()
    exact = exact_pvalue(model, data, value)
    for name in ("toys", "auto"):
        result = pyhf_eft.test_point(data, model, {"c": value}, method=Method(name, toys=10_000))
        assert abs(result.pvalue - exact) < 3.5 * result.pvalue_error < 0.012
        assert not any("failed" in note for note in result.warnings)


def test_a_region_by_toys_is_the_exact_one():
    pair = inputs(gaussian([0.5, 1.0], {"a": [1, 0], "b*b": [0, 1]}))
    exact = pyhf_eft.region(*pair, ["a", "b"])
    toys = pyhf_eft.region(*pair, ["a", "b"], method=Method("toys", toys=4000))
    assert toys.distribution == "toys"
    for point in np.vstack([island.outline for island in toys.contours[0].islands])[::40]:
        at = dict(zip("ab", point, strict=True))
        assert pyhf_eft.test_point(*pair, at).pvalue == pytest.approx(0.05, abs=0.012)
    assert len(toys.contours[0].islands) == len(exact.contours[0].islands)


@pytest.mark.parametrize(("even", "warns"), [(0.05, False), (5.0, True)])
def test_toys_say_when_they_depend_on_the_true_nuisance_parameters(even, warns):
    data = {"hi_data": [1e4 + 100 * even], "lo_data": [1e4 + 100 * even]}
    pair = inputs(counting([10_200], [1e4], {"c*c": 0.01}, modifier("histosys", "h", data)))
    result = pyhf_eft.test_point(*pair, {"c": 0.5}, method=Method("toys", toys=200))
    assert any("depend on the true pulls" in note for note in result.warnings) == warns
