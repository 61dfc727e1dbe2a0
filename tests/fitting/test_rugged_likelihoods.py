"""Fits of small models with very large variations, against a grid over all parameters."""

from dataclasses import replace

import numpy as np
import pytest
from brute_force.toys import missed_minima
from scipy import special
from support import inputs, modifier, sample, workspace

from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.toys.job import ToyJob

PULLS = np.reshape(np.meshgrid(*[np.linspace(-4, 4, 49)] * 2), (2, -1)).T
VALUES = np.sinh(np.linspace(-3, 3, 49)) / 2


def normsys(name, hi, lo):
    return modifier("normsys", name, {"hi": hi, "lo": lo})


def histosys(name, hi, lo):
    return modifier("histosys", name, {"hi_data": hi, "lo_data": lo})


def grid_minima(likelihood, c, data):
    """The least −2 ln L of each data set over the grid of pulls, at one coefficient."""
    rates = likelihood.rates(np.tile(likelihood.basis(np.array([[c]])), (len(PULLS), 1)), PULLS)
    valid, counts = rates.min(axis=1) > 0, data[:, : rates.shape[1]]
    constraints = np.sum((PULLS[valid] - data[:, None, likelihood.constraints.slot]) ** 2, axis=2)
    poisson = rates[valid].sum(axis=1) - counts @ np.log(rates[valid]).T
    saturated = np.sum(special.xlogy(counts, counts) - counts, axis=1)
    return np.min(2 * poisson + constraints, axis=1) + 2 * saturated


def toys_at(spec, value):
    problem, point = set_up(*inputs(spec), None), np.array([value])
    fit = Profile(problem).at(point)
    job = ToyJob(problem.likelihood, problem.box, point, fit.c, fit.theta, (0, 0))
    return problem, job, job.data(0)


SWITCHED_OFF = workspace(
    [6, 9],
    sample("sm", [2.0, 6.0], modifier("eftscale", "eft", {"c*c": [0.3, 0.5]})),
    sample("rare", [3.0, 1.0], normsys("a", 3.0, 0.01), normsys("b", 0.01, 2.0)),
)
UNDONE = workspace(
    [150, 40],
    sample(
        "sm",
        [45.0, 30.0],
        modifier("eftscale", "eft", {"c": [0.15, 0.5], "c*c": [0.6, 0.1]}),
        histosys("a", [44.0, 34.0], [48.0, 19.0]),
    ),
    sample("other", [130.0, 15.0], histosys("b", [185.0, 18.0], [120.0, 11.0])),
)
LOPSIDED = workspace(
    [14, 9],
    sample(
        "sm",
        [7.0, 6.0],
        modifier("eftscale", "eft", {"c": [0.45, -0.7], "c*c": [0.7, 0.4]}),
        histosys("a", [9.6, 4.9], [5.0, 6.5]),
    ),
    sample("other", [12.0, 8.0], normsys("b", 0.45, 0.42), normsys("a", 1.8, 1.2)),
)
CASES = pytest.mark.parametrize(
    ("spec", "value"),
    [(SWITCHED_OFF, 1.0), (UNDONE, -1.5), (LOPSIDED, -1.8)],
    ids=["switched off", "undone", "lopsided"],
)


@CASES
def test_the_minima_that_toys_miss_hardly_move_a_pvalue(spec, value):
    problem, job, data = toys_at(spec, value)
    held, free = job.fits(data)
    lowest = np.min([grid_minima(problem.likelihood, c, data) for c in VALUES], axis=0)
    is_missed = held.deviance > grid_minima(problem.likelihood, value, data) + 0.05
    is_missed |= np.minimum(free.deviance, held.deviance) > lowest + 0.05
    # About one missed minimum in twenty changes the verdict of its toy.
    assert is_missed.mean() <= 0.002 * 20
    assert missed_minima(problem, np.array([value]), 1000)[2] == pytest.approx(0.05, abs=0.00201)


@CASES
def test_no_best_fit_of_data_ends_above_the_grid(spec, value):
    problem, _, data = toys_at(spec, value)
    lowest = np.min([grid_minima(problem.likelihood, c, data[:25]) for c in VALUES], axis=0)
    ours = [Profile(replace(problem, data=one)).best.deviance for one in data[:25]]
    assert np.max(ours - lowest) < 1e-3


@pytest.mark.parametrize("side", [-1, 1])
def test_a_fit_that_is_kept_on_one_side_of_a_pull_ends_at_the_grids_minimum_there(side):
    problem = set_up(*inputs(LOPSIDED), None)
    likelihood, c, known = problem.likelihood, np.array([0.0]), np.array([np.inf, 0.0])
    kept = Box(np.where([0, side > 0], known, -np.inf), np.where([0, side < 0], known, np.inf))
    found = problem.fitter.rough(np.array([[0, 0, side]]), Box(c, c), problem.data, theta_box=kept)
    grid = PULLS[side * PULLS[:, 1] >= 0]
    deviances = likelihood.deviance(np.zeros((len(grid), 2)), grid, problem.data[None])[0]
    assert found.deviance[0] < deviances.min() + 0.01
    assert found.x[0, 1:] == pytest.approx(grid[deviances.argmin()], abs=1 / 6)
