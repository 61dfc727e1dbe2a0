"""Products and ratios of polynomials, through the analyses."""

import numpy as np
import pytest
from scipy import optimize
from support import brute_q, counting, inputs, modifier, twice_nll, within

import pyhf_eft
from pyhf_eft import InputError, Method, ratios

PRODUCTION = {"a": [0.1, 0.3, -0.2], "a*a": [0.02, 0.03, 0.04], "b": [0.3, 0.0, 0.1], "a*b": 0.01}
DECAY = {"a": -1.6, "a*a": 0.64, "b": 0.1}
WIDTH = {"a": -0.9, "a*a": 0.37, "b*b": 0.05}
MEASUREMENT = {
    "observed": [1.1, 0.95, 1.0],
    "sm": [1.0, 1.0, 1.0],
    "errors": [0.2, 0.6, 0.5],
    "factors": [PRODUCTION, DECAY],
    "divisors": [WIDTH],
    "poi": "a",
}
WORKSPACE = counting(
    [230, 90, 130],
    [200.0, 100.0, 120.0],
    PRODUCTION,
    modifier("eftscale", "decay", DECAY),
    modifier("eftdivide", "width", WIDTH),
    modifier("normsys", "n", {"hi": 1.1, "lo": 0.9}),
    poi="a",
)


def polynomial(terms, a, b):
    values = {"a": a, "b": b, "a*a": a * a, "a*b": a * b, "b*b": b * b}
    return 1 + sum(np.multiply.outer(values[k], np.broadcast_to(v, 3)) for k, v in terms.items())


def ratio(a, b):
    a, b = np.broadcast_arrays(a, b)
    return polynomial(PRODUCTION, a, b) * polynomial(DECAY, a, b) / polynomial(WIDTH, a, b)


def chi2(a, b=0.0):
    return np.sum(((ratio(a, b) - MEASUREMENT["observed"]) / MEASUREMENT["errors"]) ** 2, axis=-1)


def test_pyhf_sees_the_ratio(backend):
    for spec, sm in ((MEASUREMENT, 1.0), (WORKSPACE, np.array([200, 100, 120]))):
        _, model = inputs(spec)
        pars = [{"a": 0.7, "b": -0.4}.get(name, 0.0) for name in model.config.par_order]
        assert np.array(model.expected_data(pars))[:3] == pytest.approx(sm * ratio(0.7, -0.4))


def test_both_islands_and_the_pvalue_against_a_grid():
    data, model = inputs(MEASUREMENT)
    result, grid = pyhf_eft.interval(data, model, expected=False), np.linspace(-9, 9, 360_001)
    inside = chi2(grid) - chi2(grid).min() < 3.841459
    assert np.ravel(result.wilks_intervals) == pytest.approx(grid[1:][np.diff(inside)], abs=1e-4)
    assert len(result.wilks_intervals) == len(result.intervals) == 2
    noise = np.random.default_rng(0).standard_normal((20_000, 3))
    for a in np.ravel(result.intervals)[[0, 2]]:
        curve = (ratio(grid[::60], 0.0) - ratio(a, 0.0)) / MEASUREMENT["errors"]
        assert within(np.mean(brute_q(curve, noise) > chi2(a) - chi2(grid).min()), 0.05, 10_000)


def test_profiled_q_against_many_starts():
    def least_at(a):
        """Over all b that keep the factors positive. The decay's factor ends that range."""
        b = -10 * (1 - 0.8 * a) ** 2 + np.linspace(0, 20, 200_001)
        return chi2(a, b)[np.all(polynomial(PRODUCTION, a + 0 * b, b) >= 0, axis=-1)].min()

    starts = [(a, b) for a in (-2.0, 0.1, 2.0, 5.0) for b in (-6.0, 0.1, 4.0)]
    fits = [optimize.minimize(lambda c: chi2(*c), start) for start in starts]
    least = min(
        fit.fun
        for fit in fits
        if min(polynomial(terms, *fit.x).min() for terms in (PRODUCTION, DECAY)) >= 0
    )
    for a in (0.8, 1.9):
        held = least_at(a)
        found = pyhf_eft.test_point(*inputs(MEASUREMENT), {"a": a}, profile="b", method="wilks")
        assert found.q == pytest.approx(held - least, abs=1e-5)


def test_a_workspace_against_pyhf():
    data, model = inputs(WORKSPACE)

    def deviance(**values):
        return twice_nll(model, [values[name] for name in model.config.par_order], data)

    def lowest(function, *starts):
        options = {"method": "Nelder-Mead", "options": {"xatol": 1e-7, "fatol": 1e-10}}
        return min(optimize.minimize(function, start, **options).fun for start in starts)

    least = lowest(lambda x: deviance(a=x[0], b=x[1], n=x[2]), [0.1, 0.1, 0.1], [2.5, 0.1, 0.1])
    held = lowest(lambda x: deviance(a=0.3, b=x[0], n=x[1]), [0.1, 0.1])
    found = pyhf_eft.test_point(data, model, {"a": 0.3}, profile="b", method="wilks")
    assert found.q == pytest.approx(held - least, abs=1e-5)


@pytest.mark.parametrize(("spec", "a"), [(MEASUREMENT, 0.4), (WORKSPACE, 0.1)], ids=["g", "w"])
def test_coverage_in_toys(spec, a):
    (row,) = pyhf_eft.coverage(*inputs(spec), {"a": a}, method=Method(toys=6000)).results
    assert (within(row.coverage, 0.95, 6000), row.failed) == (True, 0)


@pytest.mark.parametrize("spec", [MEASUREMENT, WORKSPACE], ids=["g", "w"])
def test_every_analysis_takes_ratios(spec):
    data, model = inputs(spec)
    rough = Method("auto", precision=0.008)
    wilks = pyhf_eft.interval(None, model, blind=True, method="wilks").intervals
    summary = pyhf_eft.inspect(model).coefficients[0]
    assert (summary.kind, summary.sensitivity[0]) == ("ratio", pytest.approx(wilks[0][0], rel=0.02))
    assert pyhf_eft.asimov(data, model).kind == "ratio"
    limit = pyhf_eft.limit(data, model, method=rough, expected=False).observed
    assert pyhf_eft.hypotest(limit.lower, data, model) == pytest.approx(0.05, abs=0.025)
    region = pyhf_eft.region(data, model, ["a", "b"], method=rough, ranges=[(-1, 1), (-2, 2)])
    assert region.contours[0].contains(0, 0)
    assert not region.contours[0].contains(0.9, -1.5)


def test_a_divisor_of_0_or_less_is_outside_the_model():
    spec = {"observed": [1.0], "sm": [1.0], "errors": [0.3], "divisors": [{"c": 0.5}]}
    data, model = inputs(spec)
    assert pyhf_eft.test_point(data, model, {"c": -3.0}).pvalue == 0.0
    ends = 2 * (1 / (1 + 0.3 * np.array([1.959964, -1.959964])) - 1)
    assert pyhf_eft.interval(data, model).wilks_intervals == (pytest.approx(ends, abs=1e-5),)
    fixed = [{"name": "c", "fixed": True, "inits": [-3.0]}]
    with pytest.raises(InputError, match="divisor is not positive"):
        pyhf_eft.interval(*inputs({**spec, "terms": {"d": 1.0}, "parameters": fixed}), poi="d")


def test_factors_give_the_same_whether_multiplied_out_or_not(monkeypatch):
    spec = {key: value for key, value in MEASUREMENT.items() if key != "divisors"}
    expanded = pyhf_eft.test_point(*inputs(spec), {"a": 0.5, "b": 1.0})
    monkeypatch.setattr(ratios, "_MAX_EXPANDED_PRODUCTS", 0)
    kept = pyhf_eft.test_point(*inputs(spec), {"a": 0.5, "b": 1.0})
    assert kept.q == pytest.approx(expanded.q, abs=1e-6)
    assert kept.pvalue == pytest.approx(expanded.pvalue, abs=6 * kept.pvalue_error)


def test_measurements_with_ratios_combine():
    plain = {"observed": [2.0], "sm": [1.5], "errors": [0.4], "terms": {"b": 0.5}}
    model = pyhf_eft.load(MEASUREMENT, plain).model()
    assert model.expected_data([0.7, -0.4]) == pytest.approx([*ratio(0.7, -0.4), 1.3])


def test_a_normalised_spectrum_warns_only_if_its_terms_change_the_sum():
    spec = {"observed": [0.5, 0.5], "sm": [0.5, 0.5], "covariance": [[1, -1], [-1, 1]]}
    spec["factors"] = [{"c": [1, 2]}]
    notes = [" ".join(inputs(spec | {"divisors": [{"c": 1.5}]})[1].notes)]
    with pytest.warns(pyhf_eft.InputWarning, match="act along"):
        notes.append(" ".join(inputs(spec)[1].notes))
    assert ["act along" in text for text in notes] == [False, True]
