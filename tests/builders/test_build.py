import numpy as np
import pytest
from support import EXAMPLES, gaussian, inputs, modifier, notes, sample, workspace

import pyhf_eft
from pyhf_eft import InputError, InputWarning, build

STOCK = workspace(
    [110, 52, 3],
    sample(
        "s",
        [80.0, 40.0, 0.0],
        modifier("normsys", "n", {"hi": 1.1, "lo": 0.9}),
        modifier("staterror", "stat", [2.0, 1.0, 0.0]),
    ),
    sample("b", [20.0, 10.0, 2.0], modifier("staterror", "stat", [1.0, 1.0, 0.5])),
    poi="mu",
)
SM = np.array([100.0, 50.0, 2.0])


def yields(spec, **values):
    model = pyhf_eft.load(spec).model()
    config = model.config
    pars = [
        values.get(name, 0.0 if name in config.coefficients else start)
        for name, start in zip(config.par_names, config.suggested_init(), strict=True)
    ]
    return model.expected_actualdata(pars)


def test_terms_in_events_are_kept_where_the_sm_is_empty(tmp_path):
    built = build.attach(STOCK, "s", {"cHW": [4, -2, 1], "cHWB^2": [1, 2, 3]}, units="events")
    change = np.array([4, -2, 1]) * 0.5 + np.array([1, 2, 3]) * 4
    assert yields(built, cHW=0.5, cHWB=2) == pytest.approx(SM + change)
    assert yields(built, cHW=0.5, cHWB=2, n=1) == pytest.approx(
        SM + change + 0.1 * (change + np.array([80, 40, 0]))
    )
    pyhf_eft.save(built, tmp_path / "built.json")
    pyhf_eft.save(build.patch(STOCK, built), tmp_path / "patch.json")
    assert (
        pyhf_eft.load(tmp_path / "built.json")
        == built
        == pyhf_eft.load(STOCK, patches=[tmp_path / "patch.json"])
    )


def test_relative_terms_and_factors_that_multiply():
    with pytest.warns(InputWarning, match="no SM yield in channel 'SR', bin 2"):
        production = build.attach(STOCK, "s", {"a": [0.1, 0.2, 0.3], "a*a": 0.5}, units="relative")
    both = build.attach(production, "s", {"a": 0.3, "b": 0.1}, units="relative", name="decay")
    assert yields(both, a=1, b=2) == pytest.approx([20 + 80 * 1.6 * 1.5, 10 + 40 * 1.7 * 1.5, 2])
    assert yields(build.keep(both, linear=True), a=1, b=2) == pytest.approx(
        [20 + 80 * 1.6, 10 + 40 * 1.7, 2]
    )
    assert build.keep(both, ["b"]).coefficients == ["b"]
    assert yields(build.keep(both, ["b"]), b=2) == pytest.approx(yields(both, b=2))


def test_a_second_factor_multiplies_split_off_templates_too():
    first = build.attach(STOCK, "s", {"a": [8, 4, 1], "b": 2}, errors={"b": 0.1}, units="events")
    both = build.attach(first, "s", {"d": 1.0}, units="relative", name="decay")
    assert yields(both, a=1, b=1, d=1) == pytest.approx([20 + 2 * 90, 10 + 2 * 46, 2 + 2 * 3])


def test_negative_interference_keeps_its_monte_carlo_error():
    spec = workspace([400, 400], sample("b", [400.0, 400.0]), poi="mu")
    built = build.attach(spec, "b", {"c": [-40, 30]}, errors={"c": [8, 6]}, units="events")
    constants = pyhf_eft.asimov(*inputs(built), at={"c": 1.0}, blind=False)
    bare = pyhf_eft.asimov(
        *inputs(build.attach(spec, "b", {"c": [-40, 30]}, units="events")), at={"c": 1.0}
    )
    assert constants.L < 0.93 * bare.L
    assert yields(built, **{"c": 1, "staterror_SR_b_c_0": 1}) == pytest.approx([368, 430])


def test_marking_templates_splits_their_staterror():
    marked = build.mark(STOCK, {"s": "b * a"})
    assert yields(marked, a=2, b=0.25) == pytest.approx([60, 30, 2])
    config = marked.model().config
    assert config.param_set("stat").width() == pytest.approx([0.05, 0.1, 0.25])
    assert config.param_set("stat_s").width()[0] == pytest.approx(0.025)
    assert pyhf_eft.load(STOCK, patches=[build.patch(STOCK, marked)]) == marked


def test_the_former_poi_is_fixed_or_warned_of():
    stock, terms = EXAMPLES / "stock.json", EXAMPLES / "terms.yaml"
    with pytest.warns(InputWarning, match="'mu' stays free"):
        floating = build.attach(stock, "WW", terms)
    fixed = build.attach(build.configure(stock, fix={"mu": 1}), "WW", terms)
    assert pyhf_eft.asimov(*inputs(floating)).N < pyhf_eft.asimov(*inputs(fixed)).N
    bounded = build.configure(fixed, bounds={"cW": (0, np.inf)})
    assert bounded.model().config.param_set("cW").suggested_bounds[0][1] < 100
    assert pyhf_eft.interval(*inputs(bounded)).intervals[0][0] == 0
    assert pyhf_eft.load(stock, patches=[build.patch(stock, bounded)]) == bounded


def test_keep_drops_templates_and_works_on_gaussian_measurements():
    original = pyhf_eft.load(EXAMPLES / "diboson.json")
    with notes("No term of fT0"):
        linear = build.keep(original, linear=True)
    assert ("WWjj_fT0" in linear.samples, pyhf_eft.asimov(*inputs(linear)).kind) == (
        False,
        "linear",
    )
    assert pyhf_eft.load(original, patches=[build.patch(original, linear)]) == linear
    kept = build.keep(
        gaussian([1], {"cHW": 1, "cHWB": 2, "cHW*cHWB": 3, "cHW^2": 4}, poi="cHWB"), ["cHW"]
    )
    assert (kept["terms"], kept["poi"]) == ({"cHW": 1, "cHW^2": 4}, "cHW")


TRUE = {
    "a": [2.0, -1.0],
    "b": [0.5, 0.0],
    "a*a": [3.0, 1.0],
    "a*b": [-1.0, 0.25],
    "b*b": [1.0, 2.0],
}


def simulated(a, b):
    return np.array([10.0, 0.0]) + np.array([a, b, a * a, a * b, b * b]) @ np.array(
        list(TRUE.values())
    )


def test_derive_from_any_points_reports_residuals():
    rng = np.random.default_rng(0)
    points = [
        {"point": {"a": a, "b": b}, "yields": simulated(a, b), "errors": [0.1, 0.1]}
        for a, b in rng.normal(size=(9, 2))
    ]
    exact = build.derive(points)
    assert (exact.dof, exact.undetermined, exact.sm) == (3, (), (10.0, 0.0))
    assert np.array(list(exact.terms.values())) == pytest.approx(np.array(list(TRUE.values())))
    points[4]["yields"][0] += 5
    wrong = build.derive(points, approximate=True)
    a, b = np.array([list(one["point"].values()) for one in points]).T
    design = np.array([a**0, a, b, a * a, a * b, b * b]).T
    squares = np.linalg.lstsq(design, [one["yields"][0] for one in points], rcond=None)[1]
    assert wrong.chi2 == pytest.approx((squares[0] / 0.1**2, 0.0))
    assert wrong.chi2[0] == pytest.approx(sum((r[0] / 0.1) ** 2 for r in wrong.residuals.values()))
    with pytest.raises(InputError, match="bin 1 has terms but no SM yield"):
        exact.to_terms("relative")


def test_derive_from_the_cms_basis_names_what_is_missing():
    basis = {
        "sm": simulated(0, 0),
        "sm_lin_quad_a": simulated(1, 0),
        "quad_a": TRUE["a*a"],
        "sm_lin_quad_b": simulated(0, 1),
        "quad_b": TRUE["b*b"],
        "sm_lin_quad_mixed_a_b": simulated(1, 1),
    }
    samples = [{"name": name, "yields": values} for name, values in basis.items()]
    assert build.derive(samples).to_terms() == {"units": "events", "sm": [10, 0], "terms": TRUE}
    with pytest.raises(InputError, match=r"cannot determine b, a\*b, b\*b.*--partial"):
        build.derive(samples[:4])
    assert list(build.derive(samples[:4], partial=True).terms) == ["a", "a*a"]


@pytest.mark.parametrize("mixed", ["lin_mixed_c_W_cHW", "quad_mixed_cHW_c_W"])
def test_derive_from_separate_terms(mixed):
    basis = {"sm": 50, "lin_c_W": -2, "lin_cHW": 1, "quad_c_W": 4, "quad_cHW": 3}
    basis[mixed] = 5 if mixed.startswith("lin") else 12
    result = build.derive([{"name": name, "yields": [value]} for name, value in basis.items()])
    expected = {"cHW": 1, "c_W": -2, "cHW*cHW": 3, "cHW*c_W": 5, "c_W*c_W": 4}
    assert result.terms == {name: (value,) for name, value in expected.items()}


def test_derive_names_only_a_few_of_many_missing_terms():
    points = [{"name": "sm", "yields": [1]}]
    points += [{"name": f"quad_c{i}", "yields": [1]} for i in range(60)]
    with pytest.raises(InputError, match="and 1822 more") as caught:
        build.derive(points)
    result = build.derive(points, partial=True)
    assert len(result.undetermined) == 1830
    assert max(len(str(caught.value)), len(repr(result).splitlines()[0])) < 300


def test_a_parameter_with_several_bins_is_set_in_all():
    config = (
        build.configure(STOCK, fix={"stat": 1.1}, bounds={"stat": (0.5, 2), "n": (1, 3)})
        .model(poi_name=None)
        .config
    )
    assert config.par_order == ["n", "stat"]
    assert config.suggested_fixed() == [False, True, True, True]
    assert config.suggested_init() == [1, 1.1, 1.1, 1.1]
    assert np.array(config.suggested_bounds()).tolist() == [[1, 3]] + [[0.5, 2]] * 3


def test_templates_of_a_fixed_staterror_keep_it_fixed():
    marked = build.mark(build.configure(STOCK, fix={"stat": 1}), {"b": "c*c"})
    assert marked.model().config.param_set("stat_b").suggested_fixed == [True] * 3


def test_channels_that_a_terms_file_leaves_out_are_named():
    with notes("'top' got terms in WW_ptlead, but none in "):
        build.attach(EXAMPLES / "diboson.json", "top", {"WW_ptlead": {"c": 1}}, units="relative")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build.attach(STOCK, "s", {"c": 1}), "say whether the units"),
        (lambda: build.attach(STOCK, "S", {"c": 1}, units="events"), "did you mean 's'"),
        (lambda: build.attach(STOCK, "s", {"c": [1, 2]}, units="events"), "2 values for 3 bins"),
        (lambda: build.attach(STOCK, "s", {"n": 1}, units="relative"), "named like the normsys"),
        (
            lambda: build.attach(STOCK, "s", EXAMPLES / "terms.yaml", units="relative"),
            "is in 'events'",
        ),
        (
            lambda: build.attach(EXAMPLES / "diboson.json", "top", {"c": [1] * 6}, units="events"),
            "name one",
        ),
        (
            lambda: build.attach(EXAMPLES / "diboson.json", "WW", {"c": 1}, units="events"),
            "only relative",
        ),
        (lambda: build.mark(STOCK, {"s": "a+b"}), "malformed"),
        (lambda: build.keep(gaussian([1], {"c*c": 1}), linear=True), "no linear term is left"),
        (lambda: build.keep(gaussian([1], {"cW": 1}), ["cw"]), "did you mean 'cW'"),
        (lambda: build.configure(STOCK, fix={"nn": 1}), "did you mean 'n'"),
        (lambda: build.configure(STOCK, fix={"n": 9}), "fixed at 9, outside its bounds"),
        (lambda: build.configure(STOCK, bounds={"n": (1, -1)}), r"must be \[low, high\]"),
        (lambda: build.configure(STOCK, poi="stat"), "has several bins"),
        (lambda: build.configure(EXAMPLES / "diboson.json", fix={"smeft": 1}), "unknown param"),
        (lambda: build.configure(EXAMPLES / "diboson.json", poi="fT0*fT0"), "unknown param"),
        (lambda: build.derive([{"name": "quad_mixed_a_b", "yields": [1]}]), "of their own"),
        (lambda: build.derive([{"point": {"a": 1}, "yields": [1]}]), "cannot determine the SM"),
        (lambda: build.derive([{"name": "linear_a", "yields": [1]}]), "/0: a benchmark needs"),
        (
            lambda: build.derive(
                [{"name": "sm", "yields": [1]}, {"name": "quad_a", "yields": [1, 2]}]
            ),
            "/1/yields",
        ),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(InputError, match=message):
        call()
