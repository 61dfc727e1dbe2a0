"""With no options, a result is the number to publish."""

import json
from dataclasses import replace

import numpy as np
import pyhf
import pytest
from click.testing import CliRunner
from scipy import optimize, special, stats
from support import ROOT, counting, fault, gaussian, inputs, modifier, said, sample, workspace

import pyhf_eft
from pyhf_eft import Method, build
from pyhf_eft.cli import main
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.nominal_pulls import second_truth
from pyhf_eft.hypothesis.toys import forecast

FAULTS = ROOT / "tests" / "faults"


def holds(result, value):
    return any(low <= value <= high for low, high in result.intervals)


def test_a_limit_on_no_events_is_the_exact_one():
    result = pyhf_eft.limit(*fault("few"), test_stat="qtilde", expected=False)
    assert (result.method, result.method_used) == ("auto", "toys")
    exact = -np.log(0.05) / 0.05
    assert result.observed.upper == pytest.approx(exact, abs=3 * result.observed.upper_error)
    assert result.observed.upper_error < 0.05 * exact


def test_a_one_sided_variation_does_not_hide_an_excess():
    result = pyhf_eft.interval(*fault("onesided"), expected=False)
    assert result.sm.pvalue == pytest.approx(0.033, abs=3 * result.sm.pvalue_error)
    assert not holds(result, 0.0)


def test_the_calculator_chooses_its_method_too():
    pyhf_eft.register()
    cls = pyhf.infer.hypotest(60.0, *fault("few"), calctype="eft", test_stat="qtilde")
    assert cls == pytest.approx(np.exp(-3), rel=0.25)


def test_a_set_agrees_with_the_pvalue_beside_it():
    for seed in range(3):
        method = Method(seed=seed)
        result = pyhf_eft.interval(*fault("shapesys_one_event"), method=method, expected=False)
        assert holds(result, 0.0) == (result.sm.pvalue > 0.05)


def test_a_distant_valley_is_in_the_set():
    options = {"profile": "all", "method": "wilks"}
    assert pyhf_eft.test_point(*fault("valley"), {"a": -265.6}, **options).pvalue > 0.1
    result = pyhf_eft.interval(*fault("valley"), poi="a", expected=False, **options)
    assert [holds(result, a) for a in (-265.6, 0, 30)] == [True, False, True]


class TestOneSidedVariations:
    def test_the_nominal_model_is_accepted_often_enough(self):
        """Its q exceeds the observed one as often as the p-value says, or less often."""
        data, model = fault("nominal_truth")
        problem = set_up(data, model, None)
        likelihood, sm = problem.likelihood, np.zeros(1)
        m, theta = likelihood.basis(sm[None])[0], likelihood.nuisances.nominal
        experiments = likelihood.sample(m, theta, np.random.default_rng(0), 400)
        q = np.array([Profile(replace(problem, data=one)).q(sm) for one in experiments])
        # These experiments lie in the highest 12% to 7% of q, so a 95% set must hold the truth.
        for i in np.argsort(-q)[28:48:4]:
            test = pyhf_eft.test_point(experiments[i], model, {"c": 0.0}, method=Method(toys=1000))
            assert test.pvalue > np.mean(q >= q[i]) - 0.04

    def test_symmetric_variations_need_no_second_truth(self):
        systematic = modifier("histosys", "s", {"hi_data": [4.5], "lo_data": [3.5]})
        problem = set_up(*inputs(counting([9], [4.0], {"c": [0.5]}, systematic)), None)
        assert second_truth(problem, Profile(problem).at(np.zeros(1))) is None

    def test_a_pull_that_the_data_require_stays(self):
        variations = [
            modifier("histosys", "needed", {"hi_data": [10500, 400], "lo_data": [9500, 400]}),
            modifier("histosys", "kink", {"hi_data": [10000, 440], "lo_data": [10000, 440]}),
        ]
        spec = counting([11500, 470], [10000.0, 400.0], {"c": [0.0, 0.1]}, *variations)
        problem = set_up(*inputs(spec), None)
        fit = Profile(problem).at(np.zeros(1))
        names = problem.likelihood.nuisances.names
        fitted, second = (
            dict(zip(names, one.theta, strict=True)) for one in (fit, second_truth(problem, fit))
        )
        assert second["kink"] == 0 < 1 < abs(fitted["kink"])
        assert second["needed"] == pytest.approx(fitted["needed"], abs=0.01)


def exact_band(signal, background):
    """The expected limits of a one-sided test in one bin, by Poisson sums."""
    counts = stats.poisson.ppf(special.ndtr(np.arange(-2, 3)), background)

    def limit(n):
        def excess(mu):
            both = stats.poisson.cdf(n, [background + mu * signal, background])
            return both[0] / both[1] - 0.05

        return optimize.brentq(excess, 0, 50)

    return np.array([limit(n) for n in counts])


class TestBand:
    @pytest.mark.parametrize(
        ("name", "method", "exact"),
        [
            ("band_zero", "auto", exact_band(4, 0.1)),
            ("band_eft", "auto", np.sqrt(exact_band(2, 0.2))),
            ("band_100", "toys", exact_band(10, 100)),
        ],
    )
    def test_expected_limits_agree_with_poisson_sums(self, name, method, exact):
        band = pyhf_eft.limit(*fault(name), test_stat="qtilde", method=method).expected
        limits, errors = np.array([(one.upper, one.upper_error) for one in band]).T
        assert np.all(np.diff(limits) >= 0)
        # The two highest lines of a few events lie beside a step, and may take the next count.
        assert np.all((np.abs(limits - exact) < 3 * errors)[:3])
        assert np.all(errors[:3] < 0.2 * exact[:3])

    def test_the_two_sided_band_is_the_quantiles_of_cls(self):
        model = pyhf.simplemodels.uncorrelated_background([12, 11], [50, 52], [3, 7])
        data = model.expected_data([0, 1, 1])
        _, band = pyhf_eft.hypotest(0.5, data, model, return_expected_set=True, method="asymptotic")
        # These are the quantiles of CLs in 1500 experiments, each tested on its own.
        assert band == pytest.approx([0.431, 0.482, 0.650, 0.909, 0.990], abs=0.03)


class TestStatOnly:
    @pytest.fixture
    def run(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)

        def pvalue(file, *options):
            arguments = ["test", str(file), "--at", "c=0", "--method", "asymptotic", "--json"]
            return json.loads(CliRunner().invoke(main, [*arguments, *options]).stdout)["pvalue"]

        return pvalue

    @pytest.mark.parametrize(
        ("flags", "low", "high"), [((), 0.88, 0.9), (["--at-nominal"], 0, 1e-9)]
    )
    def test_the_option_and_edit_agree(self, run, flags, low, high):
        source = FAULTS / "statonly.json"
        CliRunner().invoke(main, ["edit", str(source), "--stat-only", *flags, "-o", "edited.json"])
        assert low < run(source, "--stat-only", *flags) < high
        assert run("edited.json") == pytest.approx(run(source, "--stat-only", *flags), rel=1e-3)

    def test_the_best_fit_is_that_of_the_full_model(self):
        source = FAULTS / "statonly.json"
        full = pyhf_eft.interval(*inputs(source), expected=False)
        for pair, options in (
            (inputs(source), {"stat_only": True}),
            (inputs(build.configure(source, stat_only=True)), {}),
        ):
            held = pyhf_eft.interval(*pair, expected=False, **options)
            assert held.best_fit == pytest.approx(full.best_fit, abs=1e-3)
            assert np.ptp(held.intervals) < np.ptp(full.intervals)


class TestBounds:
    def test_a_bound_that_pyhf_only_suggests_does_not_end_a_limit(self):
        result = pyhf_eft.limit(*fault("weak_stock"), test_stat="qtilde", expected=False)
        assert result.observed.upper == pytest.approx(42, abs=1)

    def test_a_stated_bound_does(self):
        spec = json.loads((FAULTS / "weak_stock.json").read_text())
        spec["measurements"][0]["config"]["parameters"] = [{"name": "mu", "bounds": [[0, 10]]}]
        assert pyhf_eft.interval(*inputs(spec), expected=False).intervals == ((0, 10),)

    def test_a_normalisation_may_exceed_ten(self):
        background = sample("b", [10.0, 10.0], modifier("normfactor", "k"))
        signal = sample("s", [0.0, 20.0], modifier("eftterm", "c"))
        result = pyhf_eft.fit(*inputs(workspace([250, 250], background, signal)))
        assert result.parameters["k"].value == pytest.approx(25, rel=1e-3)
        assert result.parameters["c"].value == pytest.approx(0, abs=1e-2)


class TestNegativeFactors:
    def test_two_negative_factors_make_no_piece(self):
        def excess(c):
            return abs((1 + 0.121224 * c) ** 2 / (1 + 0.111094 * c) - 1) / 0.1 - 1.959964

        result = pyhf_eft.interval(*fault("negative_width"), method="wilks", expected=False)
        exact = optimize.brentq(excess, -8, 0), optimize.brentq(excess, 0, 8)
        assert np.ravel(result.intervals) == pytest.approx(exact, abs=1e-3)
        assert pyhf_eft.test_point(*fault("negative_width"), {"chbox": -8.93}).pvalue == 0

    def test_a_profiled_fit_stops_where_a_factor_vanishes(self):
        """The data ask for a negative first bin, so the best fit has its factor at 0."""
        factors = [{"a": [1.0, 0.0, 0.2], "b": [0.5, 0.0, 0.0]}, {"b": [0.0, 1.0, 0.3]}]
        observed = np.array([-0.3, 1.4, 1.0])
        spec = {"observed": observed.tolist(), "sm": [1.0] * 3, "errors": [0.2] * 3}
        pair = inputs({**spec, "factors": factors})
        a, b = np.meshgrid(np.linspace(-2, 0, 2001), np.linspace(-1, 2, 3001), indexing="ij")
        first, second = 1 + a + 0.5 * b, 1 + b
        predicted = first, second, (1 + 0.2 * a) * (1 + 0.3 * b)
        chi2 = sum(((y - n) / 0.2) ** 2 for y, n in zip(predicted, observed, strict=True))
        curve = np.where((first > -1e-9) & (second >= 0), chi2, np.inf).min(axis=1)
        for i in (500, 700, 1100):
            test = pyhf_eft.test_point(*pair, {"a": a[i, 0]}, profile="b", method="wilks")
            assert test.q == pytest.approx(curve[i] - curve.min(), abs=0.01)


class TestTemplateErrors:
    def test_a_template_does_not_dilute_the_error_of_the_sm(self):
        result = pyhf_eft.test_point(*fault("shared_staterror"), {"c": 0.0}, method="asymptotic")
        assert result.significance == pytest.approx(2.0, abs=0.06)
        assert "split st" in result.changes

    def test_a_negative_template_keeps_its_error(self):
        result = pyhf_eft.interval(*fault("negative_staterror"), expected=False)
        assert np.ravel(result.intervals) == pytest.approx([-1.96, 1.91], abs=0.01)
        assert not said(result, "staterror")


class TestSlowToys:
    def test_they_are_announced_with_a_provisional_result(self, monkeypatch, capsys):
        quiet = pyhf_eft.interval(*fault("onesided"), expected=False)
        assert "Provisional" not in capsys.readouterr().err
        monkeypatch.setattr(forecast, "MAX_SILENT_SECONDS", 0.0)
        announced = pyhf_eft.interval(*fault("onesided"), expected=False)
        printed = capsys.readouterr()
        assert not printed.out
        assert printed.err.index("This needs toys") < printed.err.index("Provisional")
        assert "method: asymptotic" in printed.err
        assert announced.to_dict() == quiet.to_dict()


class TestImpacts:
    def test_they_keep_a_method_without_noise_and_name_it(self):
        result = pyhf_eft.impacts(*fault("onesided"))
        assert (result.method, result.method_used) == ("auto", "asymptotic")
        assert "quote the set of 'interval'" in result.method_reason
        assert "method: asymptotic" in str(result)


def test_a_thin_region_is_resolved():
    """A ring that is a thousand times as wide as it is thick, whose area is known."""
    pair = inputs(gaussian([2000.0], {"a*a": [2000.0], "b*b": [2000.0]}))
    (contour,) = pyhf_eft.region(*pair, ["a", "b"], method="wilks").contours
    (island,) = contour.islands
    assert len(island.holes) == 1
    for angle in np.linspace(0, 2 * np.pi, 50):
        point = np.array([np.cos(angle), np.sin(angle)])
        assert contour.contains(*point)
        assert not any(contour.contains(*factor * point) for factor in (0.999, 1.001))
