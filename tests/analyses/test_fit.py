import json

import iminuit
import numpy as np
import pyhf
import pytest
from scipy import stats
from support import (
    EXAMPLES,
    counting,
    gaussian,
    inputs,
    modifier,
    random_workspace,
    shared,
    twice_nll,
)

import pyhf_eft
from pyhf_eft import build


@pytest.fixture(scope="module")
def tutorial():
    stock = build.configure(EXAMPLES / "stock.json", fix={"mu": 1})
    data, model = inputs(build.attach(stock, "WW", EXAMPLES / "terms.yaml"))
    return data, model, pyhf_eft.fit(data, model)


def errors(result):
    return np.array([one.error for one in result.parameters.values()])


def assert_covariance_of_fine_differences(data, model, result):
    """The steps that HESSE settles on are good to only about a percent, so these are finer."""
    free = errors(result) > 0
    best, steps = np.array(result.pars), 1e-4 * np.eye(len(free))[free]

    def second(a, b):
        corners = (twice_nll(model, best + move, data) for move in (a + b, a - b, b - a, -a - b))
        return np.dot(list(corners), [1, -1, -1, 1]) / (4 * 1e-4**2)

    covariance = 2 * np.linalg.inv([[second(a, b) for a in steps] for b in steps])
    widths = np.sqrt(covariance.diagonal())
    assert errors(result)[free] == pytest.approx(widths, rel=1e-3)
    correlation = np.array(result.correlation)[np.ix_(free, free)]
    assert correlation == pytest.approx(covariance / np.outer(widths, widths), abs=1e-3)


def test_the_fit_is_a_minimum_of_pyhf_s_likelihood_with_its_covariance(tutorial):
    data, model, result = tutorial
    assert list(result.parameters) == model.config.par_names
    minuit = iminuit.Minuit(lambda pars: twice_nll(model, pars, data), result.pars)
    free = np.array([not one.fixed for one in result.parameters.values()])
    minuit.fixed, minuit.strategy = list(~free), 2
    minuit.errors = 1e-3  # from its default first steps, HESSE settles on ones that are too long
    minuit.hesse()
    assert minuit.fmin.edm < 1e-5
    assert_covariance_of_fine_differences(data, model, result)


@pytest.mark.parametrize(("seed", "at_bound"), [(1, ["free[0]"]), (2, [])])
def test_the_covariance_is_that_of_fine_differences_of_pyhf_s_likelihood(seed, at_bound):
    data, model = inputs(random_workspace(seed))
    result = pyhf_eft.fit(data, model, profile="all")
    assert [name for name, one in result.parameters.items() if np.isnan(one.error)] == at_bound
    assert_covariance_of_fine_differences(data, model, result)


@pytest.mark.parametrize("counts", [False, True])
def test_a_ratio_against_its_formula(counts):
    observed, sm, up, down = np.array([[130, 45, 24], [100, 50, 20], [3, -1, 2], [1, 1, 1.0]])
    terms, divisor = {"c": (0.1 * up).tolist()}, {"c": (0.1 * down).tolist()}
    spec = counting(observed, sm, terms, modifier("eftdivide", "width", divisor))
    if not counts:
        spec = {"observed": observed, "sm": sm, "errors": [5] * 3}
        spec.update(factors=[terms], divisors=[divisor])

    def predicted(c):
        return sm * (1 + 0.1 * up * c) / (1 + 0.1 * down * c)

    def cost(c):
        if counts:
            return -2 * stats.poisson.logpmf(observed, predicted(c)).sum()
        return np.sum((observed - predicted(c)) ** 2) / 25

    result = pyhf_eft.fit(*inputs(spec))
    c, step = result.parameters["c"].value, 1e-3
    below, here, above = map(cost, (c - step, c, c + step))
    error = step * np.sqrt(2 / (above - 2 * here + below))
    assert (above - below, errors(result)[0]) == pytest.approx((0, error), abs=1e-5)
    band = error * np.abs(predicted(c + step) - predicted(c - step)) / (2 * step)
    assert [one.postfit_error for one in result.yields] == pytest.approx(band, rel=1e-4)
    less = pyhf_eft.build.drop_bins(spec, "SR[1]" if counts else "bin 1").model()
    assert less.expected_data([2.0]) == pytest.approx(predicted(2.0)[[0, 2]])


def test_each_minimum_is_one_of_pyhf_s(tutorial):
    data, model, result = tutorial
    assert len(result.minima) == 2
    for minimum in result.minima:
        start = model.config.suggested_init()
        start[model.config.poi_index] = minimum.coefficients["cW"]
        pars, value = pyhf.infer.mle.fit(data, model, start, return_fitted_val=True)
        assert pars[model.config.poi_index] == pytest.approx(minimum.coefficients["cW"], abs=5e-3)
        assert value - twice_nll(model, result.pars, data) == pytest.approx(minimum.q, abs=1e-3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_cabinetry_starts_from_it_agrees_and_draws_it(tutorial):
    cabinetry = pytest.importorskip("cabinetry")
    data, model, result = tutorial
    theirs = cabinetry.fit.fit(model, data, init_pars=list(result.pars), goodness_of_fit=True)
    assert theirs.bestfit == pytest.approx(result.pars, abs=2e-3)
    by_chi2 = pyhf_eft.fit(data, model, method="asymptotic").goodness_of_fit
    assert theirs.goodness_of_fit == pytest.approx(by_chi2.pvalue, abs=1e-4)
    for stage, fitted in (("prefit", None), ("postfit", theirs)):
        prediction = cabinetry.model_utils.prediction(model, fit_results=fitted)
        total = np.sum(prediction.model_yields[0], axis=0)
        assert [getattr(one, stage) for one in result.yields] == pytest.approx(total, rel=1e-4)
        band = [getattr(one, f"{stage}_error") for one in result.yields]
        # cabinetry propagates by steps of ±1σ, which is not quite linear.
        assert band == pytest.approx(prediction.total_stdev_model_bins[0][-1], rel=1e-2)
    assert cabinetry.visualize.pulls(result.to_cabinetry(), save_figure=False).axes


def test_pulls_are_in_units_of_the_constraint():
    lumi = {"name": "lumi", "auxdata": [1.0], "sigmas": [0.05], "bounds": [[0, 2]], "inits": [1]}
    nuisances = modifier("lumi", "lumi"), modifier("shapesys", "mc", [10.0, 20.0])
    spec = counting([130, 90], [100.0, 100.0], {"c": [0, 0.1]}, *nuisances, parameters=[lumi])
    result = pyhf_eft.fit(*inputs(spec))
    for name, width in (("lumi", 0.05), ("mc[0]", 0.1), ("mc[1]", 0.2)):
        one = result.parameters[name]
        assert (one.pull, one.constraint) == pytest.approx(
            ((one.value - 1) / width, one.error / width)
        )
    assert result.parameters["lumi"].pull > 0.5
    assert result.parameters["c"].pull is None


def test_a_linear_measurement_is_least_squares():
    terms, covariance = np.array([[1, 2, 0, 1], [0, 1, 3, 1.0]]), 0.3 + np.diag([1, 2, 3, 4.0])
    observed, sm = np.array([6, 4, 9, 2.0]), np.full(4, 5.0)
    spec = {"observed": observed, "sm": sm, "covariance": covariance}
    result = pyhf_eft.fit(*inputs({**spec, "terms": dict(zip("ab", terms, strict=True))}))
    weight = np.linalg.inv(covariance)
    fitted = np.linalg.inv(terms @ weight @ terms.T)
    best = fitted @ terms @ weight @ (observed - sm)
    left = observed - sm - best @ terms
    assert result.pars == pytest.approx(best)
    assert errors(result) == pytest.approx(np.sqrt(fitted.diagonal()))
    assert [one.postfit for one in result.yields] == pytest.approx(observed - left)
    band = np.sqrt(np.diag(terms.T @ fitted @ terms))
    assert [one.postfit_error for one in result.yields] == pytest.approx(band)
    test, pvalue = result.goodness_of_fit, stats.chi2.sf(left @ weight @ left, 2)
    assert (test.dof, test.pvalue, *test.pvalue_range) == pytest.approx((2, *[pvalue] * 3))


def test_the_linear_global_fit_of_smefit():
    result = pyhf_eft.fit(*inputs(shared("cases/smefit_global_linear.json.gz")), profile="all")
    printed = json.loads(shared("reference/smefit_global_linear.json").read_text())
    assert len(printed) == 46
    for name, pair in printed.items():
        one = result.parameters[name]
        assert [one.value, one.error] == pytest.approx(pair, abs=6e-4)


@pytest.mark.parametrize(
    ("spec", "lost", "warning"),
    [
        (gaussian([1, 2], {"a": [1, 0], "b": [2, 0], "c": [0, 2]}), "ab", "does not change along"),
        (gaussian([4, 2], {"a*a": [1, 0], "b*b": [1, 0], "c": [0, 2]}), "ab", "does not change"),
        (gaussian([0, 2], {"a*a": [1, 0], "c": [0, 2]}), "a", "no curvature"),
        (
            gaussian(
                [-1, 2],
                {"a": [1, 0], "c": [0, 2]},
                parameters=[{"name": "a", "bounds": [[0, 9]]}],
            ),
            "a",
            "at a bound",
        ),
    ],
)
def test_no_error_is_made_up(spec, lost, warning):
    result = pyhf_eft.fit(*inputs(spec))
    assert [name for name, one in result.parameters.items() if np.isnan(one.error)] == list(lost)
    assert result.parameters["c"].error == pytest.approx(0.5)
    assert warning in " ".join(result.warnings + result.notes)
    assert np.isfinite(result.pars).all()
    assert "nan" not in repr(result)


def test_few_events_spoil_the_goodness_of_fit_and_no_freedom_leaves_none():
    result = pyhf_eft.fit(
        *inputs(counting([50, 1], [50.0, 2.0], {"c": [0.1, 0]})), method="asymptotic"
    )
    assert "expected in SR[1], so χ² does not hold" in " ".join(result.warnings)
    assert pyhf_eft.fit(*inputs(gaussian([1], {"c": 1}))).goodness_of_fit.pvalue is None


def test_a_blind_fit_never_sees_the_data(tutorial):
    result = pyhf_eft.fit(None, tutorial[1], blind=True)
    assert [one.observed for one in result.yields] == pytest.approx([1120, 580, 220, 73])
    assert (result.parameters["cW"].value, result.goodness_of_fit.statistic) == pytest.approx(
        (0, 0)
    )
