"""Global and conditional minima, where there are many or none."""

import json
import math

import numpy as np
import pytest
from scipy import special
from support import case, fault, gaussian, inputs, modifier, said, sample, shared, workspace

import pyhf_eft
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.toys.job import ToyJob
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.surfaces import lowest


@pytest.mark.parametrize("number", range(4))
def test_the_minima_of_the_global_fit(number):
    row = json.loads(shared("reference/smefit_global.json").read_text())["q"][number]
    result = pyhf_eft.test_point(*case("smefit_global"), row["at"], profile="all", method="wilks")
    assert result.q == pytest.approx(row["q"], abs=2e-3)


@pytest.mark.slow
def test_samples_and_toys_find_a_mirror_branch_that_random_starts_miss(monkeypatch):
    """Near OtZ = 0.88 the prediction is within half a σ of that at −0.8, so noise picks either."""
    problem, point = set_up(*case("smefit_global"), ["OtZ"], "all"), np.array([-0.8])
    profile = Profile(problem)
    profile.search_thoroughly(point)
    fit = profile.at(point)

    def best_fits():
        sampled = TwoSided(profile, pyhf_eft.Method()).distribution(point)
        z = np.random.default_rng(0).standard_normal((64, len(sampled._centre)))
        c = sampled._solver.solve(z).free
        job = ToyJob(problem.likelihood, problem.box, point, fit.c, fit.theta, (0, 0))
        toys = job.fits(job.data(0)[:64])[1]
        return (c, np.sum((z - sampled._surface(c)) ** 2, axis=1)), (toys.x, toys.deviance)

    ours = best_fits()
    monkeypatch.setattr(lowest, "_MAX_BRANCH_Q", 0.0)
    for (c, chi2), (random_c, random_chi2) in zip(ours, best_fits(), strict=True):
        assert np.mean(c[:, 0] > 0) > np.mean(random_c[:, 0] > 0)
        assert chi2.mean() < random_chi2.mean() - 0.2


def test_the_linear_global_fit_is_solved():
    reference = json.loads(shared("reference/smefit_global_linear.json").read_text())
    results = pyhf_eft.interval(*case("smefit_global_linear"), poi=list(reference), profile="all")
    for result, (best, error) in zip(results, reference.values(), strict=True):
        ((low, high),) = result.intervals
        assert (result.best_fit, (high - low) / 3.92) == pytest.approx((best, error), abs=1e-3)


def test_a_weakly_established_minimum_is_reported(monkeypatch):
    monkeypatch.setattr(lowest, "_MAX_ROUNDS", 0)
    result = pyhf_eft.test_point(*case("smefit_global"), {"OtZ": 1}, profile="all", method="wilks")
    assert any("independent searches, so there may be" in note for note in result.warnings)


@pytest.mark.parametrize("more", [{}, {"k*k": [0, 0, 1]}], ids=["linear", "searched"])
def test_flat_directions_are_named_and_have_no_best_fit(more):
    terms = {"a": [1, 0, 0], "b": [2, 0, 0], "k": [0, 1, 0], **more}
    flat, other = pyhf_eft.interval(
        *inputs(gaussian([1.0, 0.5, 0.2], terms)), poi=["a", "k"], profile="all"
    )
    assert math.isnan(flat.best_fit)
    assert flat.intervals == ((-math.inf, math.inf),)
    assert any("flat" in note and " a " in note and " b" in note for note in flat.notes)
    assert math.isfinite(other.best_fit)


def test_two_minima_on_the_same_side_of_a_lopsided_variation():
    lopsided = modifier("histosys", "h", {"hi_data": [10308], "lo_data": [9986]})
    data, model = inputs(
        workspace(
            [9069], sample("a", [1e4], lopsided), sample("s", [-100], modifier("eftterm", "c"))
        )
    )
    alphas, index = np.linspace(-2, 0, 201), model.config.par_slice("h").start
    rates = np.array([model.expected_actualdata(np.insert([0.0], index, a))[0] for a in alphas])
    expected = np.min(2 * special.kl_div(9069, rates) + alphas**2)
    result = pyhf_eft.test_point(data, model, {"c": 0}, method="wilks")
    assert result.q == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("value", [1.2, 5.0, 700.0, 1000.0])
@pytest.mark.parametrize("at_sm", [False, True])
def test_toys_whose_pull_undoes_the_terms_find_their_best_fit(value, at_sm):
    problem, point = set_up(*fault("cls_template"), None), np.array([value])
    truth = Profile(problem).at(0 * point if at_sm else point)
    job = ToyJob(problem.likelihood, problem.box, point, truth.c, truth.theta, (0, 1))
    # A batch in which no random start succeeds gets no further ones, so several are tried.
    batches = [job.data(number)[:60] for number in range(4)]
    data = np.vstack(batches)
    c, theta = (
        axis.ravel()
        for axis in np.meshgrid(np.append(0, np.geomspace(0.05, 1e3, 150)), np.linspace(-5, 5, 201))
    )
    rates = np.array([400, 300]) + np.outer(c * c * (1 + 0.3 * theta), [30, 60])
    grid = [
        np.min(2 * special.kl_div(x[:2], rates).sum(axis=1) + (theta - x[2]) ** 2) for x in data
    ]
    found = np.concatenate([job.fits(batch)[1].deviance for batch in batches])
    assert np.mean(found > np.array(grid) + 0.05) <= 0.04


@pytest.mark.filterwarnings("ignore:These bins have no production terms")
def test_profiled_ratios_that_run_off_to_infinity():
    result = pyhf_eft.interval(
        *case("hgg"), poi="chj3", profile="all", method="wilks", expected=False
    )
    # Below −300 the profiled terms are over 10¹⁶ times the SM, and rounding decides on q. An end
    # out there must say that it is unreliable.
    ((low, high),), ((error, _),) = result.intervals, result.errors
    assert high == math.inf
    assert low == -math.inf or (low < -300 and error > 100 and said(result, "run off to infinity"))
