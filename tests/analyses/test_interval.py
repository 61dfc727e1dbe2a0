import json

import numpy as np
import pytest
from scipy import optimize, stats
from support import (
    EXAMPLES,
    brute_minimum,
    counting,
    gaussian,
    inputs,
    modifier,
    noted,
    published,
    random_workspace,
    reference,
    said,
    sample,
    shared,
    workspace,
)

import pyhf_eft
from pyhf_eft import InputError, Method
from pyhf_eft.distributions import LinearPlusQuadratic
from pyhf_eft.fitting import free_fits
from pyhf_eft.fitting.fit import evaluated
from pyhf_eft.fitting.global_search import Found


def interval(spec, **options):
    return pyhf_eft.interval(*inputs(spec), **{"method": "asymptotic", **options})


def check_reference(row, data, model, tolerance):
    results = pyhf_eft.interval(
        data, model, poi=row["poi"], cl=[0.68, 0.95], expected=False, method="asymptotic"
    )
    for result in results:
        for key, expected in row["levels"][str(result.cl)].items():
            assert np.array(getattr(result, key)) == pytest.approx(
                np.array(expected), abs=tolerance * np.ptp(expected)
            )
    assert (result.sm.q, result.sm.pvalue) == pytest.approx((row["q_sm"], row["p_sm"]), abs=1e-5)
    if result.distribution == "parabola":  # elsewhere the minima are degenerate
        assert result.best_fit == pytest.approx(row["best_fit"], abs=1e-4)
    return result


@pytest.mark.parametrize("row", reference("gaussian"), ids=lambda row: row["poi"])
def test_gaussian_reference(row):
    check_reference(row, *inputs(shared(f"cases/{row['file']}")), 1e-4)


@pytest.mark.parametrize("row", reference("binned"), ids=lambda row: row["poi"])
def test_binned_reference(row):
    name = row["patch"].split(".")[0]
    data, model = published(name, eft=True)
    result = check_reference(row, data, model, 2e-3)
    assert not result.warnings if name == "ttbar" else said(result, "method auto")
    constants = pyhf_eft.asimov(data, model)
    for key, expected in row["asimov_at_sm"].items():
        assert getattr(constants, key) == (expected and pytest.approx(expected, rel=1e-4))


@pytest.mark.parametrize("seed", range(25))
def test_every_piece_against_a_dense_scan(seed):
    rng = np.random.default_rng(seed)
    linear, square = rng.normal(size=(2, 2)) * [[10 ** rng.uniform(-2, 0.7)], [1]]
    truth = rng.normal() * rng.choice([0.5, 1.5, 4])
    observed = linear * truth + square * truth**2 + 1.3 * rng.normal(size=2)
    level = [0.68, 0.95, 0.9][seed % 3]
    pieces = np.array(
        interval(
            gaussian(observed, {"c": linear, "c*c": square}), cl=level, expected=False
        ).intervals
    )
    L, N = np.linalg.norm(linear), np.linalg.norm(square)

    def chi2(c):
        return np.sum(
            (observed - np.outer(c, linear) - np.outer(np.square(c), square)) ** 2, axis=1
        )

    slope = [2 * N**2, 3 * linear @ square, L**2 - 2 * observed @ square, -observed @ linear]
    least = chi2(np.roots(slope).real).min()
    grid = np.linspace(-1, 1, 200_001) * (3 * np.abs(pieces).max() + 2 * L / N)
    grid = grid[chi2(grid) - least < 12]
    for c in grid[:: len(grid) // 400 + 1]:
        p = LinearPlusQuadratic(L=L, N=N, rho=linear @ square / (L * N), c=c).pvalue(
            chi2([c])[0] - least
        )
        assert np.any((pieces[:, 0] <= c) & (c <= pieces[:, 1])) == (p > 1 - level)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("binned", [False, True])
def test_any_scale(unit, binned):
    def spec(size):
        terms = {"c": np.array([0.05, -0.02]) / size, "c*c": np.array([0.1, 0.4]) / size**2}
        norm = modifier("normsys", "n", {"hi": 1.05, "lo": 0.96})
        return (
            counting([115, 85], [100.0, 50.0], terms, norm)
            if binned
            else gaussian([1.5, 4.0], terms)
        )

    expected = np.array(interval(spec(1.0)).intervals)
    assert len(expected) == 2
    assert np.array(interval(spec(unit)).intervals) / unit == pytest.approx(expected, rel=1e-5)


def test_narrow_islands_far_apart_and_a_narrow_hole():
    half = stats.norm.isf(0.025)
    result = interval(gaussian([1e6], {"c*c": 1.0}))
    inner, outer = np.sqrt([1e6 - half, 1e6 + half])
    assert np.array(result.intervals) == pytest.approx(
        np.array([[-outer, -inner], [inner, outer]]), abs=1e-7
    )
    result = interval(gaussian([1.0], {"c": 1.0, "c*c": 1e-3}))
    assert np.mean(result.intervals, axis=1) == pytest.approx([-1001, 1], abs=0.01)
    edge = stats.norm.isf(0.05)
    result = interval(gaussian([edge - 0.25 + 1e-4], {"c": 1.0, "c*c": 1.0}))
    assert np.ravel(result.intervals)[1:3] == pytest.approx([-0.51, -0.49], abs=1e-5)


@pytest.mark.parametrize(
    ("x", "expected"), [(-1.0, (0.0, 1.10)), (0.5, (0.0, 2.46)), (2.0, (0.35, 3.96))]
)
def test_feldman_cousins_table(x, expected):
    # Table X of Feldman and Cousins, physics/9711021, on a stock workspace with large counts.
    spec = workspace(
        [1e8 + 1e4 * x],
        sample("s", [1e4], modifier("normfactor", "mu")),
        sample("b", [1e8]),
        poi="mu",
    )
    result = interval(spec)
    assert result.intervals[0] == pytest.approx(expected, abs=0.006)
    assert (expected[0] == 0) == (result.ends[0][0] == "bound")
    assert not result.warnings


def test_stated_bounds_cut_and_shape_the_set():
    result = interval(gaussian([0.5], {"c": 1.0}, parameters=[{"name": "c", "bounds": [[-1, 1]]}]))
    assert result.intervals[0][1] == 1.0
    assert result.ends[0][1] == "bound"
    assert result.distribution == "segment"
    away = interval(gaussian([1.0], {"c": 1.0}, parameters=[{"name": "c", "bounds": [[0.5, 90]]}]))
    assert away.sm.pvalue is None
    assert noted(away, "exclude the SM")
    far = interval(gaussian([900.0], {"c": 1.0}))
    assert far.intervals[0] == pytest.approx((898.04, 901.96), abs=1e-3), (
        "derived bounds are not physical"
    )


def test_unbounded_and_insensitive():
    free = modifier("normfactor", "k")
    wide = [{"name": "k", "bounds": [[-1e9, 1e9]]}]
    absorbed = interval(counting([100, 50], [100.0, 50.0], {"c*c": 0.1}, free, parameters=wide))
    assert absorbed.intervals == ((-np.inf, np.inf),)
    assert said(absorbed, "do not depend on c: a free nuisance parameter absorbs")
    assert json.loads(absorbed.to_json())["intervals"] == [[None, None]]
    alone = pyhf_eft.interval(*inputs(gaussian([1.0], {"a*b": 1.0, "b": 1.0})), poi="a")
    assert (alone.intervals, alone.sm.pvalue) == (((-np.inf, np.inf),), 1.0)
    assert said(alone, "do not depend on a")


@pytest.mark.parametrize("observed", [[100, 100], [100, 135], [100, 210]])
def test_free_normalisation_gives_a_plateau(observed):
    # Only the ratio of the bins counts. It goes from 1 at c = 0 to 1.5 as |c| grows.
    result = interval(
        counting(observed, [100.0, 100.0], {"c*c": [1.0, 1.5]}, modifier("normfactor", "k")),
        method="wilks",
    )

    def deviance(ratio):
        return -2 * stats.binom.logpmf(observed[1], sum(observed), ratio / (1 + ratio))

    least = deviance(np.clip(observed[1] / observed[0], 1, 1.5))
    assert (
        np.isinf(result.intervals[-1][1])
        == (deviance(1.5) - least < 3.84)
        == (said(result, "unbounded") or said(result, "runs off to infinity"))
    )
    for c in np.ravel(result.intervals):
        if np.isfinite(c):
            assert deviance((1 + 1.5 * c**2) / (1 + c**2)) - least == pytest.approx(
                3.8415, abs=2e-3
            )


@pytest.mark.parametrize("nuisance", [False, True])
@pytest.mark.parametrize("observed", [0, 2])
def test_negative_yields_are_outside_the_model(nuisance, observed):
    extra = [modifier("normsys", "n", {"hi": 1.1, "lo": 0.9})] * nuisance
    result = interval(counting([100, observed], [100.0, 4.0], {"c": [0.02, 0.5]}, *extra))
    ((low, high),) = result.intervals
    assert -2 <= low < high < 3
    assert noted(result, "bin SR[1] turns negative for c between -inf and -2")
    if not observed:
        assert (low, result.best_fit) == pytest.approx((-2, -2), abs=1e-3)
        assert result.ends[0][0] == "edge"
    assert not np.isnan([result.sm.q, result.sm.pvalue, *result.scan.q]).any()
    outside = pyhf_eft.test_point(
        *inputs(counting([100, observed], [100.0, 4.0], {"c": [0.02, 0.5]}, *extra)), {"c": -3}
    )
    assert (outside.q, outside.pvalue, outside.cls) == (np.inf, 0.0, 0.0)


def test_negative_square_term_closes_the_model_on_both_sides():
    result = interval(counting([3, 50], [5.0, 50.0], {"c": [0.0, 0.01], "c*c": [-1.0, 0.0]}))
    assert np.abs(result.intervals).max() < 1
    assert noted(result, "turns negative for c between")


def test_empty_bins_and_bins_that_only_a_term_fills():
    def spec(observed, square):
        return workspace(
            observed, sample("sm", [50.0, 0.0]), sample("sq", square, modifier("eftterm", "c*c"))
        )

    single = workspace(
        [55.5], sample("sm", [50.0]), sample("sq", [5.0], modifier("eftterm", "c*c"))
    )
    assert np.array(interval(spec([55.5, 0], [5.0, 0.0])).intervals) == pytest.approx(
        np.array(interval(single).intervals)
    )
    filled = interval(spec([65, 0], [5.0, 0.3]))
    assert filled.sm.pvalue is None
    assert said(filled, "yield in bin SR[1] is 0 but the term c*c fills it")
    with pytest.raises(pyhf_eft.AsymptoticsError, match="toys"):
        pyhf_eft.test_point(*inputs(spec([65, 0], [5.0, 0.3])), {"c": 0.0}, method="asymptotic")
    events = interval(spec([55, 3], [5.0, 2.0]))
    assert (len(events.intervals), events.sm.q, events.sm.pvalue) == (2, np.inf, 0.0)
    with pytest.raises(pyhf_eft.ComputationError, match=r"impossible.*bin SR\[1\]"):
        interval(spec([55, 3], [5.0, 0.0]))


def test_no_events_at_all():
    spec = workspace([0], sample("b", [0.5]), sample("s", [2.0], modifier("eftterm", "c*c")))
    result = interval(spec)
    assert result.wilks_intervals[0][1] == pytest.approx(np.sqrt(3.8415 / 4), abs=1e-4)
    assert said(result, "Few events")


@pytest.mark.parametrize("events", [1e7, 1e10])
def test_huge_counts_with_large_uncertainties(events):
    sm = [events, events]
    shape = modifier(
        "histosys", "h", {"hi_data": [1.2 * events, events], "lo_data": [0.8 * events, events]}
    )
    norm = modifier("normsys", "n", {"hi": 1.3, "lo": 1 / 1.3})
    result = interval(counting(sm, sm, {"c": [0.1, 0.0]}, shape, norm), method="wilks")

    def q(c):  # the second bin fixes n, and then the first fixes h
        return ((1 / (1 + 0.1 * c) - 1) / 0.2) ** 2 - 3.841459

    assert result.intervals[0] == pytest.approx(
        [optimize.brentq(q, -9, 0), optimize.brentq(q, 0, 50)], rel=1e-4
    )


def test_nuisance_parameter_at_its_bound_is_reported():
    spec = counting(
        [400, 100],
        [100.0, 100.0],
        {"c": [0, 0.1]},
        modifier("normsys", "n", {"hi": 1.1, "lo": 0.9}),
        parameters=[{"name": "n", "bounds": [[-2, 2]]}],
    )
    with pytest.warns(pyhf_eft.ResultWarning, match="at its bound.*: n"):
        interval(spec)


def test_blind_never_uses_the_observations():
    data, model = inputs(EXAMPLES / "diboson.json")
    blind, seen = pyhf_eft.interval(None, model, blind=True), pyhf_eft.interval(data, model)
    assert blind.intervals == blind.expected_intervals == seen.expected_intervals != seen.intervals
    assert (blind.best_fit, blind.sm.pvalue) == (0.0, 1.0)


@pytest.mark.parametrize("seed", range(6))
def test_ends_have_the_nominal_pvalue_on_generated_workspaces(seed):
    data, model = inputs(random_workspace(seed))
    method = ["asymptotic", "corrected"][seed % 2]
    ends = np.ravel(pyhf_eft.interval(data, model, method=method, expected=False).intervals)
    assert np.isfinite(ends).any()
    for c in ends[np.isfinite(ends)]:
        assert pyhf_eft.test_point(data, model, {"a": c}, method=method).pvalue == pytest.approx(
            0.05, abs=1e-4
        )


def test_a_lower_minimum_found_later_is_adopted(monkeypatch):
    spec = gaussian([4.0, -1.0], {"c": [0.0, 0.5], "c*c": [1.0, 0.0]})
    expected, search = interval(spec), free_fits.search_surface

    def wrong_at_first(limit, hints, *rest):
        if len(hints) == 1:
            return Found(
                evaluated(limit.fit.likelihood, np.array([[2.0]]), limit.data), limits=[limit]
            )
        return search(limit, hints, *rest)

    monkeypatch.setattr(free_fits, "search_surface", wrong_at_first)
    result = interval(spec)
    assert result.best_fit == pytest.approx(expected.best_fit, abs=1e-4)
    assert np.array(result.intervals) == pytest.approx(np.array(expected.intervals), abs=1e-6)


CROSSED = gaussian(
    [1.0, 0.5, -0.4],
    {
        "a": [1, 0.2, 0],
        "b": [0.3, 0, 1],
        "a*a": [0.3, 0.8, 0],
        "a*b": [0, 0.4, 0.2],
        "b*b": [0.2, 0.3, 0.1],
    },
    poi="a",
)


def test_profiled_set():
    data, model = inputs(CROSSED)
    result = pyhf_eft.interval(data, model, profile="all", expected=False)
    assert (result.profiled, result.distribution) == (("b",), "surface")
    assert noted(result, "fitted values as true")
    starts = np.linspace(-6, 6, 7)
    least = brute_minimum(
        lambda x: -2 * model.logpdf(x, data)[0], [[a, b] for a in starts for b in starts]
    )
    for a in np.ravel(result.wilks_intervals):
        held = brute_minimum(lambda b, a=a: -2 * model.logpdf([a, b[0]], data)[0], starts[:, None])
        assert held - least == pytest.approx(3.8415, abs=1e-3)
    for a, error in zip(np.ravel(result.intervals), np.ravel(result.errors), strict=True):
        test = pyhf_eft.test_point(data, model, {"a": a}, profile=["b"], method=Method(seed=5))
        assert test.pvalue == pytest.approx(0.05, abs=6 * test.pvalue_error)
        # An end is as precise as one p-value beside it, so its error depends on the slope of p.
        above, below = (
            pyhf_eft.test_point(data, model, {"a": a + step}, profile=["b"]).pvalue
            for step in (0.05, -0.05)
        )
        assert 0 < error * abs(above - below) / 0.1 < np.sqrt(2) * Method().precision
    stated = interval({**CROSSED, "parameters": [{"name": "b", "fixed": False}]}, expected=False)
    assert stated.intervals == result.intervals


def test_profiling_that_undoes_the_coefficient():
    for terms in ({"a": 1.0, "b": 2.0}, {"a": 1.0, "a*a": 0.3, "b": 2.0, "a*b": 0.1, "b*b*b": 0.1}):
        result = interval(gaussian([1.0], terms, poi="a"), profile="b", expected=False)
        assert result.intervals == ((-np.inf, np.inf),)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cl": 95}, "strictly between 0 and 1"),
        ({"cl": [0.5, 0.0]}, "strictly between 0 and 1"),
        ({"poi": "cw"}, "did you mean 'cW'"),
        ({"poi": "jes"}, "only Wilson coefficients and normfactors"),
        ({"profile": ["cHW"]}, "did you mean 'cHWB'"),
        ({"method": "asymptotics"}, "did you mean 'asymptotic'"),
        ({"method": Method("toys", toys=50)}, "at least 100"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        interval(EXAMPLES / "diboson.json", **options)
