import numpy as np
import pyhf
import pytest
from scipy import stats
from support import (
    EXAMPLES,
    counting,
    coverage,
    gaussian,
    inputs,
    modifier,
    published,
    pyhf_minimum,
    random_workspace,
    sample,
    twice_nll,
    within,
    workspace,
)

import pyhf_eft
from pyhf_eft import Method
from pyhf_eft.fitting import local_fit
from pyhf_eft.fitting.local_fit import Fitter
from pyhf_eft.fitting.newton.minimiser import Newton
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.toys import fits
from pyhf_eft.hypothesis.toys.job import ToyJob
from pyhf_eft.hypothesis.toys.run import Toys

DIBOSON = EXAMPLES / "diboson.json"


def compare_with_pyhf(data, model, value, starts, count, profile=()):
    problem, point = set_up(data, model, None, profile), np.array([value])
    truth = Profile(problem).at(point)
    job = ToyJob(problem.likelihood, problem.box, point, truth.c, truth.theta, (0, 0))
    fixed = np.array(model.config.suggested_fixed())
    fixed[[model.config.par_slice(name).start for name in problem.profiled]] = False
    held = fixed | (np.arange(len(fixed)) == model.config.poi_index)
    toys, size = job.data(0)[:50], len(truth.c)
    ours = np.array([part.x for part in job.fits(toys)]).swapaxes(0, 1)
    for q, toy, points in zip(job.run((0, 50))[:count, 0], toys, ours, strict=False):
        mine = [twice_nll(model, problem.pars(x[:size], x[size:]), toy) for x in points]
        assert q == pytest.approx(mine[0] - mine[1], abs=2e-5)
        theirs = [
            min(
                pyhf_minimum(model, toy, problem.pars(np.array(c), truth.theta), mask)
                for c in tries
            )
            for mask, tries in ((held, {(value, *c[1:]) for c in starts}), (fixed, starts))
        ]
        # pyhf may stop in a second minimum of a one-sided nuisance parameter, but never lower.
        assert np.all(np.subtract(mine, theirs) < 1e-4)


def test_toy_q_agrees_with_fits_through_pyhf():
    pytest.importorskip("jax")
    pyhf.set_backend("jax")
    compare_with_pyhf(*inputs(DIBOSON), 0.15, [(-0.3,), (0.01,), (0.3,)], 5)
    compare_with_pyhf(
        *inputs(random_workspace(2)), 0.5, [(a, b) for a in (-1, 1) for b in (-1, 1)], 4, ["b"]
    )


@pytest.mark.parametrize(
    ("name", "value", "starts", "count"),
    [
        ("sbottom", 0.6, [(0.8,)], 10),
        pytest.param("ttgamma", 0.1, [(-0.3,), (0.3,)], 2, marks=pytest.mark.slow),
    ],
)
def test_published_toy_q_agrees_with_fits_through_pyhf(name, value, starts, count):
    pytest.importorskip("jax")
    pyhf.set_backend("jax")
    # A cached model would not follow pyhf to JAX.
    compare_with_pyhf(*published.__wrapped__(name, eft=True), value, starts, count)


@pytest.mark.parametrize(
    ("name", "at"),
    [
        ("quadratic", {"c": 0.0}),
        ("single_bin", {"c": -0.3}),
        ("linear_plus_quadratic", {"c": 0.7}),
        ("linear_by_quadratic", {"c1": 1.0, "c2": 0.3}),
        ("quadratic_by_quadratic", {"c1": 0.0, "c2": 0.0}),
        ("quadratic_by_quadratic_negative", {"c1": 0.5, "c2": 0.5}),
    ],
)
def test_the_papers_examples_cover(name, at):
    (result,) = coverage(EXAMPLES / f"paper_{name}.json", at, toys=6000).results
    assert within(result.coverage, 0.95, 6000)
    assert not within(result.wilks_coverage, 0.95, 6000)
    assert (result.failed, result.error) == (0, pytest.approx(np.sqrt(0.0475 / 6000), rel=0.15))


def test_the_mean_shift_restores_coverage():
    asymmetric = modifier("histosys", "h", {"hi_data": [1012.0], "lo_data": [1002.0]})
    spec = workspace(
        [1000], sample("b", [1000.0], asymmetric), sample("s", [30.0], modifier("eftterm", "c*c"))
    )
    (result,) = coverage(spec, {"c": 0.0}, toys=10_000).results
    assert not within(result.coverage, 0.95, 10_000)
    assert within(result.corrected_coverage, 0.95, 10_000)
    assert "chiefly h, shift the mean" in result.warnings[0]


def test_refit_judges_each_toy_at_its_own_fit():
    spec = gaussian([0.0, 0.0], {"a": [1, 0], "b*b": [0.9, 0.3]})
    method = Method(toys=400)
    shared, own = (
        pyhf_eft.coverage(*inputs(spec), {"a": 0.0}, profile="b", method=method, refit=r)
        for r in (False, True)
    )
    assert shared.results[0].wilks_coverage == own.results[0].wilks_coverage
    assert ("refit" in shared.notes[0], own.notes) == (True, ())
    assert within(own.results[0].coverage, 0.95, 400)


def test_toy_pvalues_of_a_poisson_count():
    data, model = inputs(
        workspace(
            [1], sample("b", [3.0]), sample("s", [1.0], modifier("normfactor", "mu")), poi="mu"
        )
    )
    n = np.arange(60)
    q = 2 * (stats.poisson.logpmf(n, np.clip(n, 3, 13)) - stats.poisson.logpmf(n, 5.0))
    result = pyhf_eft.test_point(data, model, {"mu": 2.0}, method=Method("toys", toys=4000))
    assert within(result.pvalue, stats.poisson.pmf(n, 5.0) @ (q >= q[1]), 4000)
    assert within(result.clb, stats.poisson.pmf(n, 3.0) @ (q >= q[1]), 4000)
    for test_stat in ("qtilde", "q"):
        _, (clsb, clb) = pyhf_eft.hypotest(
            2.0, data, model, test_stat=test_stat, method="toys", ntoys=4000, return_tail_probs=True
        )
        assert within(clsb, stats.poisson.cdf(1, 5.0), 4000)
        assert within(clb, stats.poisson.cdf(1, 3.0), 4000)


def test_toy_sets_and_limits_agree_with_the_exact_ones():
    data, model = inputs(gaussian([4.0, 0.5], {"c": [0.1, 0.5], "c*c": [1.0, 0.0]}))
    toys = Method("toys", toys=3000)
    exact, sampled = (
        pyhf_eft.interval(data, model, method=m, expected=False) for m in ("asymptotic", toys)
    )
    assert np.all(
        np.abs(np.subtract(sampled.intervals, exact.intervals)) < 4 * np.array(sampled.errors)
    )
    assert 0.003 < np.min(sampled.errors) < np.max(sampled.errors) < 0.05
    exact, sampled = (
        pyhf_eft.limit(data, model, method=m, expected=False).observed for m in ("asymptotic", toys)
    )
    assert sampled.upper == pytest.approx(exact.upper, abs=4 * sampled.upper_error)
    assert sampled.lower == pytest.approx(exact.lower, abs=4 * sampled.lower_error)


def test_toys_work_where_no_asymptotic_form_exists():
    data, model = inputs(workspace([0], sample("s", [1.0], modifier("normfactor", "mu")), poi="mu"))
    # Feldman and Cousins, Table IV: no events and no background.
    result = pyhf_eft.interval(
        data, model, cl=0.9, method=Method("toys", toys=3000), expected=False
    )
    assert result.intervals[0] == pytest.approx((0, 2.44), abs=0.1)
    result = pyhf_eft.limit(
        data, model, test_stat="qtilde", method=Method("toys", toys=3000), expected=False
    )
    assert result.observed.upper == pytest.approx(np.log(20), abs=4 * result.observed.upper_error)


def test_a_toy_set_that_ends_at_the_edge_of_the_model():
    data, model = inputs(counting([0], [3.0], {"c": 1.0}))
    result = pyhf_eft.interval(
        data, model, cl=0.9, method=Method("toys", toys=3000), expected=False
    )
    # The yield is 3(1 + c), and Feldman and Cousins give it the limit 2.44.
    assert result.intervals[0] == pytest.approx((-1, 2.44 / 3 - 1), abs=0.04)
    assert result.ends == (("edge", "crossing"),)


def test_failed_toys_are_retried_and_counted(monkeypatch):
    spec, settings = (
        counting([100], [100.0], {"c": 0.1}, modifier("normsys", "n", {"hi": 1.1, "lo": 0.9})),
        {"toys": 60},
    )
    expected = coverage(spec, {"c": 0.0}, **settings).histograms[0].counts

    descend, minuit = Newton.__call__, Fitter._minuit

    def never_converges(self, x, lower, upper, data, tolerance, *max_evaluations):
        found = descend(self, x, lower, upper, data, tolerance, *max_evaluations)
        found.converged[:] &= tolerance not in (fits.TOLERANCE, local_fit._FALLBACK_TOLERANCE)
        return found

    def fails_when_high(self, x, lower, upper, data):
        return (x, False) if data[0] > 110 else minuit(self, x, lower, upper, data)

    monkeypatch.setattr(Newton, "__call__", never_converges)
    assert coverage(spec, {"c": 0.0}, **settings).histograms[0].counts == expected
    monkeypatch.setattr(Fitter, "_minuit", fails_when_high)
    result = coverage(spec, {"c": 0.0}, **settings)
    failed = result.results[0].failed
    assert (0 < failed < 30, result.results[0].toys) == (True, 60)
    assert f"The fits of {failed} of 60 toys for c = 0 failed" in result.warnings[0]


@pytest.mark.parametrize("function", [pyhf_eft.interval, pyhf_eft.limit])
def test_failed_toys_of_the_asimov_data_are_reported_too(monkeypatch, function):
    def failing(fit):
        def first_fails(self, *arguments):
            rows = fit(self, *arguments)
            rows[0] = rows[0] if self._observed.any() else np.nan
            return rows

        return first_fails

    for name in ("fit_all", "_fit"):  # These fit the plain and the weighted toys.
        monkeypatch.setattr(Toys, name, failing(getattr(Toys, name)))
    result = function(*inputs(gaussian([0.5], {"c": 1.0})), method=Method("toys", toys=200))
    assert any(note.startswith("On the Asimov data: The fits of") for note in result.warnings)
