"""Sets, limits, regions and fits with narrow or distant pieces, and searches that fall short."""

import json

import numpy as np
import pytest
from scipy import optimize
from support import ROOT, case, counting, fault, gaussian, inputs, modifier, noted, said

import pyhf_eft
from pyhf_eft.analyses import many_intervals
from pyhf_eft.fitting import search
from pyhf_eft.fitting.local_fit import Fitter
from pyhf_eft.fitting.newton import minimiser
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.inversion import line_scan
from pyhf_eft.surfaces import enclosure, lowest

PROFILED = {"poi": "a", "profile": "all"}


def exact_wilks_ends(name):
    """For two coefficients with terms up to the square, where the best b is a root of a cubic."""
    spec = json.loads((ROOT / "tests" / "faults" / f"{name}.json").read_text())
    terms = {key: np.divide(values, spec["errors"]) for key, values in spec["terms"].items()}
    constant = np.subtract(spec["sm"], spec["observed"]) / spec["errors"]

    def chi2(a):
        in_b = [
            terms["b*b"],
            terms["b"] + a * terms["a*b"],
            constant + a * terms["a"] + a * a * terms["a*a"],
        ]
        square = sum(np.polymul(one, one) for one in np.transpose(in_b))
        return np.polyval(square, np.roots(np.polyder(square)).real).min()

    grid = np.linspace(-4, 4, 4001)
    values = np.array([chi2(a) for a in grid])
    near = grid[values.argmin()] + np.array([-0.002, 0.002])
    level = optimize.minimize_scalar(chi2, bounds=near).fun + 3.841459
    cells = np.flatnonzero(np.diff(values < level))
    return [optimize.brentq(lambda a: chi2(a) - level, *grid[i : i + 2]) for i in cells]


@pytest.mark.parametrize(("name", "pieces"), [("lost_piece", 3), ("filled_gap", 4)])
def test_every_piece_is_found_and_no_gap_is_filled(name, pieces):
    result = pyhf_eft.interval(*fault(name), **PROFILED, expected=False)
    assert np.ravel(result.wilks_intervals) == pytest.approx(exact_wilks_ends(name), abs=1e-5)
    assert (len(result.intervals), result.complete) == (pieces, True)


def test_counts_have_the_same_pieces_but_no_proof():
    result = pyhf_eft.interval(*fault("lost_piece_counts"), **PROFILED, method="wilks")
    assert np.ravel(result.intervals) == pytest.approx(exact_wilks_ends("lost_piece"), abs=5e-3)
    assert not result.complete
    assert 3 <= result.searches.reached <= result.searches.started


@pytest.mark.parametrize("name", ["lost_piece", "lost_piece_counts"])
def test_the_limit_the_region_and_the_fit_hold_the_narrow_piece(name):
    pair = fault(name)
    assert pyhf_eft.test_point(*pair, {"a": 1.3}, profile="all").pvalue > 0.5
    assert 1.32 < pyhf_eft.limit(*pair, **PROFILED, expected=False).observed.upper < 1.35
    minima = pyhf_eft.fit(*pair, **PROFILED).minima
    (there,) = (one for one in minima if abs(one.coefficients["a"] - 1.3) < 0.03)
    (contour,) = pyhf_eft.region(*pair, ["a", "b"], method="wilks").contours
    assert there.q < 1e-6
    assert contour.contains(*there.coefficients.values())


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("region_lost_island", [(1.784, -0.755)]),
        ("region_empty", [(-2.312, 0.261), (1.918, -0.080), (0.101, 5.882), (-0.323, -5.435)]),
    ],
)
def test_every_island_is_drawn(name, points):
    result = pyhf_eft.region(*fault(name), ["a", "b"], method="wilks")
    (contour,) = result.contours
    assert (len(contour.islands), result.complete) == (4, True)
    centres = np.array([np.mean(island.outline, axis=0) for island in contour.islands])
    # The islands of the second model are narrower than the rounding of its points.
    assert all(contour.contains(*p) or np.abs(centres - p).max(axis=1).min() < 1e-3 for p in points)


def test_a_mirror_image_is_listed_and_a_saddle_is_not():
    minima = pyhf_eft.fit(*case("belle2_knunu"), profile="all").minima
    values = np.array([[one.coefficients["dV"], one.q] for one in minima])
    assert np.any(np.all(np.abs(values - [-18.1, 0]) < [0.1, 1e-3], axis=1))
    assert not np.any(np.abs(values[:, 0] - 7.55) < 0.1)


def test_a_sampled_pvalue_has_the_precision_that_was_asked_for():
    result = pyhf_eft.test_point(*fault("no_power"), {"a": 0.3}, profile="b")
    # 60,000 toys, each minimised on a grid, give 0.029 ± 0.001.
    assert result.pvalue_error < 0.002
    assert abs(result.pvalue - 0.029) < 3 * np.hypot(0.001, result.pvalue_error)


def test_the_set_with_a_parameter_held_at_its_bound():
    result = pyhf_eft.impacts(*fault("impacts_gamma"), method="wilks", only="g[[]2]")
    # These are the ends of a scan by pyhf.
    assert np.ravel(result.impacts[0].down.intervals) == pytest.approx([-2.150, 1.567], abs=1e-3)


def test_an_enclosure_that_runs_out_of_budget_says_so(monkeypatch):
    monkeypatch.setattr(enclosure, "_BUDGET_BASE", 1.0)
    result = pyhf_eft.interval(*fault("lost_piece"), **PROFILED, method="wilks")
    assert not result.complete
    assert noted(result, "ran out of its budget")


def test_a_conditional_fit_that_has_not_converged_is_not_complete(monkeypatch):
    rng, names = np.random.default_rng(0), ["a", "b", "c", "a*a", "b*b", "c*c", "a*b", "b*c"]
    terms = dict(zip(names, rng.normal(size=(len(names), 6)).tolist(), strict=True))
    profile = Profile(set_up(*inputs(gaussian(rng.normal(size=6).tolist(), terms)), "a", "all"))
    assert profile.evidence(profile.best.c[:1] + 0.001).complete
    monkeypatch.setattr(lowest, "_MAX_CONVERGED_FALL", -1.0)
    assert not profile.evidence(profile.best.c[:1] + 0.002).complete


def test_a_fit_of_counts_that_runs_out_of_steps_is_an_error(monkeypatch):
    """The yield is negative at the nominal pull, and a pull of about 2 makes it valid."""
    shape = modifier("histosys", "h", {"hi_data": [30.0], "lo_data": [-10.0]})
    spec = counting([5], [10.0], {"c": 0.0}, shape)
    spec["channels"][0]["samples"].append(
        {"name": "s", "data": [-40.0], "modifiers": [modifier("eftterm", "c")]}
    )
    assert pyhf_eft.test_point(*inputs(spec), {"c": 1.0}, method="wilks").q < 4
    monkeypatch.setattr(minimiser, "_MAX_EVALUATIONS", 1)
    monkeypatch.setattr(Fitter, "_minuit", lambda self, x, *rest: (x, False))
    with pytest.raises(pyhf_eft.FitError, match="did not converge"):
        pyhf_eft.test_point(*inputs(spec), {"c": 1.0}, method="wilks")


def test_a_descent_on_a_surface_that_runs_out_of_steps_is_reported(monkeypatch):
    monkeypatch.setattr(enclosure, "MAX_VARIABLES", 0)
    monkeypatch.setattr(lowest, "_SEARCH_DESCENT", (1e-5, 1))
    monkeypatch.setattr(lowest, "_FINAL_DESCENT", (1e-13, 1))
    monkeypatch.setattr(lowest, "_MAX_FINAL_DESCENTS", 1)
    monkeypatch.setattr(lowest, "_MAX_CONVERGED_FALL", 0.0)
    result = pyhf_eft.test_point(*case("smefit_top10"), {"OtG": 1}, profile="all", method="wilks")
    assert said(result, "ran out of steps")
    assert not result.complete


@pytest.mark.parametrize(("observed", "is_excluded"), [(0.7, True), (0.3, False)])
def test_running_out_of_steps_is_reported_if_it_can_exclude_at_68_percent(
    monkeypatch, observed, is_excluded
):
    monkeypatch.setattr(Profile, "unconverged", [np.zeros(1)])
    result = pyhf_eft.test_point(*inputs(gaussian(observed, {"c*c": [1.0]})), {"c": 0.0})
    assert (result.pvalue < 0.32) == is_excluded
    assert said(result, "ran out of steps") == is_excluded


def test_the_seed_sets_the_random_starts(monkeypatch):
    starts, try_starts = [], search.Search.try_starts

    def recording(self, rows, x, *rest, **options):
        starts[-1].append(x.tolist())
        try_starts(self, rows, x, *rest, **options)

    monkeypatch.setattr(search.Search, "try_starts", recording)
    for seed in (1, 1, 2):
        starts.append([])
        pyhf_eft.fit(*fault("lost_piece_counts"), **PROFILED, seed=seed)
    assert starts[0] == starts[1] != starts[2]


def test_sets_that_keep_missing_the_lowest_minimum_say_so(monkeypatch):
    monkeypatch.setattr(many_intervals, "_rows_to_repeat", lambda records: ([1], []))
    first, second = pyhf_eft.interval(
        *fault("lost_piece"), poi=["a", "b"], profile="all", method="wilks", expected=False
    )
    assert (first.complete, second.complete) == (True, False)
    assert said(second, "found a lower global minimum")


@pytest.mark.parametrize("analysis", [pyhf_eft.interval, pyhf_eft.limit])
def test_a_scan_of_the_asimov_data_that_stops_early_is_reported(analysis, monkeypatch):
    subdivide = line_scan.Scan._subdivide
    monkeypatch.setattr(
        line_scan.Scan,
        "_subdivide",
        lambda scan: subdivide(scan) and scan._profile.problem.data.any(),
    )
    result = analysis(*inputs(gaussian([1.0, 0.5], {"c": [1, 0], "c*c": [0, 1]})))
    # A limit's own scan covers the Asimov data too, so it reports that itself.
    place = "On the Asimov data: " if analysis is pyhf_eft.interval else ""
    assert said(result, f"{place}The scan of c stopped")
    assert not result.complete
