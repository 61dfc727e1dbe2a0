"""The options that change a model, as arguments in Python."""

import json

import joblib
import numpy as np
import pyhf
import pytest
from scipy import optimize, stats
from support import EXAMPLES, counting, gaussian, inputs, modifier, published, random_workspace

import pyhf_eft
from pyhf_eft import build
from pyhf_eft.builders.luminosity import scale_luminosity
from pyhf_eft.execution.workers import run_tasks

TERMS = {"c": [0.05, 0.2, 0.1], "c*c": [0.0, 0.01, 0.02]}
NORM = modifier("normsys", "norm", {"hi": 1.2, "lo": 0.8})
SM, OBSERVED = np.array([1000.0, 400.0, 100.0]), [1150, 470, 118]


def pulled():
    """Data that need the normalisation to go up by 15%."""
    return inputs(counting(OBSERVED, SM, TERMS, NORM))


def test_at_the_best_fit_is_the_likelihood_with_pyhf_s_fitted_values():
    data, model = pulled()
    best = pyhf.infer.mle.fit(data, model, tolerance=1e-12)
    index = model.config.par_slice("c").start

    def q(c):
        pars = np.where(np.arange(len(best)) == index, c, best)
        return 2 * (model.logpdf(best, data)[0] - model.logpdf(pars, data)[0])

    ends = [
        optimize.brentq(lambda c: q(c) - stats.chi2.ppf(0.95, 1), best[index], best[index] + side)
        for side in (-2, 2)
    ]
    for options in ({"stat_only": True}, {"fix": "norm"}):
        result = pyhf_eft.interval(data, model, at_best_fit=True, method="wilks", **options)
        assert result.best_fit == pytest.approx(best[index], abs=1e-3)
        assert np.ravel(result.intervals) == pytest.approx(ends, abs=2e-3)
        assert result.changes[0].endswith("at the best fit")


def test_nominal_values_warn_only_if_they_do_not_fit():
    with pytest.warns(pyhf_eft.EFTWarning, match="do not fit the data.*at the best fit"):
        assert pyhf_eft.interval(*pulled(), stat_only=True, at_nominal=True).intervals[0][0] > 0
    fitting = inputs(counting([1003, 398, 101], SM, TERMS, NORM))
    assert not pyhf_eft.interval(*fitting, stat_only=True, at_nominal=True).warnings


def test_the_false_signal_of_ttgamma_goes_at_the_best_fit():
    data, model = published("ttgamma", eft=True)
    asked = {"at": {"ctZ": 0}, "stat_only": True}
    with pytest.warns(pyhf_eft.EFTWarning, match="do not fit the data"):
        assert pyhf_eft.test_point(data, model, at_nominal=True, **asked).pvalue < 1e-8
    assert pyhf_eft.test_point(data, model, **asked).pvalue > 0.02


def test_a_projection_is_the_workspace_with_more_events():
    def made(factor):
        error = modifier("staterror", "mc", list(0.03 * factor * SM))
        return inputs(counting(OBSERVED, factor * SM, TERMS, NORM, error))

    projected = pyhf_eft.interval(*made(1), blind=True, lumi_scale=20)
    direct = pyhf_eft.interval(*made(20), blind=True)
    assert np.ravel(projected.intervals) == pytest.approx(np.ravel(direct.intervals), rel=1e-6)
    assert projected.changes == ("luminosity × 20",)


@pytest.mark.parametrize("source", [0, 1, "combine_a", "combine_b"])
def test_a_projection_scales_the_yields_of_every_modifier_and_keeps_the_constraints(source):
    path = EXAMPLES.parent / f"tests/faults/{source}.json"
    loaded = pyhf_eft.load(path if path.exists() else random_workspace(source))
    old, new = loaded.model(), scale_luminosity(loaded, 7).model()
    pars = np.add(
        old.config.suggested_init(), np.random.default_rng(0).uniform(-0.1, 0.1, old.config.npars)
    )
    assert new.expected_actualdata(pars) == pytest.approx(7 * old.expected_actualdata(pars))
    assert new.constraint_logpdf(np.array(new.config.auxdata), pars) == pytest.approx(
        old.constraint_logpdf(np.array(old.config.auxdata), pars)
    )


def test_options_keep_the_data_that_were_passed():
    _, model = pulled()
    toy = [1000, 400, 100, 0.7]
    edited = build.keep(counting(toy[:3], SM, TERMS, NORM), linear=True).model()
    found = pyhf_eft.interval(toy, model, linear=True).intervals
    assert found == pyhf_eft.interval(toy, edited).intervals


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lumi_scale": 2}, "needs --blind"),
        ({"lumi_scale": 2, "blind": True}, "has one covariance"),
        ({"at_best_fit": True}, "needs --stat-only"),
        ({"floor": 1}, "is for workspaces"),
    ],
)
def test_options_that_cannot_be_met_are_refused(options, message):
    with pytest.raises(pyhf_eft.InputError, match=message):
        pyhf_eft.interval(*inputs(gaussian([1], {"c": [1]})), **options)


def test_several_sets_are_a_tuple_that_prints_and_saves_as_one(tmp_path):
    data, model = inputs(gaussian([1, 2], {"a": [1, 0], "b": [1, 1]}))
    results = pyhf_eft.interval(data, model, poi=["a", "b"], profile="all", individual=True)
    assert isinstance(results, tuple)
    assert [(one.poi, one.profiled) for one in results][:2] == [("a", ()), ("a", ("b",))]
    assert [one.best_fit for one in results] == pytest.approx([1, -1, 1.5, 2])
    assert str(results).count("Confidence sets") == results._repr_html_().count("<table") == 1
    results.save(tmp_path / "sets.json")
    assert str(pyhf_eft.load_result(tmp_path / "sets.json")) == str(results)


def test_the_fit_names_what_it_held_and_predicts_the_yields_at_the_ends():
    result = pyhf_eft.fit(*inputs(gaussian([1, 2], {"a": [1, 0], "b": [1, 1]}, poi="a")))
    assert "Held at 0: b." in str(result)
    ends = 1 + stats.norm.ppf([0.025, 0.975])
    assert [end.yields[0] for end in result.at_ends] == pytest.approx(ends, abs=1e-4)


def two_coefficients(**more):
    return gaussian([1.0, 2.0], {"a": [1, 0], "b": [1, 1]}, **more)


def test_a_fixed_coefficient_is_never_free():
    pair = inputs(two_coefficients())
    result = pyhf_eft.fit(*pair, fix={"b": 0.5})
    assert (result.parameters["b"].value, result.parameters["b"].fixed) == (0.5, True)
    assert result.parameters["a"].value == pytest.approx(0.5)
    with pytest.raises(pyhf_eft.InputError, match="holds b, so it cannot be tested or profiled"):
        pyhf_eft.interval(*pair, poi="a", profile=["b"], fix={"b": 2})


def test_a_coefficient_that_the_file_fixes_stays_fixed():
    pair = inputs(build.configure(two_coefficients(), fix={"b": 0.5}))
    (result,) = pyhf_eft.interval(*pair, poi="all", profile="all")
    assert (result.poi, result.profiled, result.best_fit) == ("a", (), pytest.approx(0.5))
    with pytest.raises(pyhf_eft.InputError, match="fixes b, so it cannot be profiled"):
        pyhf_eft.interval(*pair, poi="a", profile="b")


def test_the_overviews_are_what_their_label_says():
    _, model = pulled()
    bare = inputs(counting(OBSERVED, SM, TERMS))[1]
    options = {"stat_only": True, "at_best_fit": True}
    ours, theirs = pyhf_eft.eigenbasis(model, **options), pyhf_eft.eigenbasis(bare)
    assert ours.directions[0].error == pytest.approx(theirs.directions[0].error)
    ours, theirs = pyhf_eft.inspect(model, **options), pyhf_eft.inspect(bare)
    assert ours.coefficients[0].sensitivity == pytest.approx(theirs.coefficients[0].sensitivity)


def test_levels_may_come_as_a_set():
    results = pyhf_eft.interval(*inputs(gaussian([1], {"c": [1]})), cl={0.95, 0.68})
    assert [one.cl for one in results] == [0.68, 0.95]


def test_coefficients_come_in_their_natural_order():
    terms = {f"EV{i}": np.eye(3)[j] for j, i in enumerate((10, 2, 1))}
    results = pyhf_eft.interval(*inputs(gaussian([1, 2, 3], terms)), poi="all")
    assert [one.poi for one in results] == ["EV1", "EV2", "EV10"]


def test_bad_arguments_get_our_errors():
    with pytest.raises(pyhf_eft.InputError, match="precision must be"):
        pyhf_eft.Method(precision="x")
    stock = pyhf.Workspace(
        json.loads((EXAMPLES.parent / "tests/faults/normsys_zero.json").read_text())
    )
    with np.errstate(all="ignore"):
        model = stock.model()
    with pytest.raises(pyhf_eft.InputError, match=r"normsys 'n'.*must be positive"):
        pyhf_eft.hypotest(1.0, stock.data(model), model)
    with (
        joblib.parallel_config("multiprocessing"),
        pytest.raises(pyhf_eft.InputError, match="joblib"),
    ):
        list(run_tasks(abs, [1, 2], jobs=2))
