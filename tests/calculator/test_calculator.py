import itertools

import numpy as np
import pyhf
import pytest
from pyhf.infer.intervals.upper_limits import upper_limit as imported_before_registering
from scipy import stats
from support import (
    EXAMPLES,
    brute_q,
    counting,
    gaussian,
    inputs,
    modifier,
    published,
    sample,
    within,
    workspace,
)

import pyhf_eft
from pyhf_eft import EFTCalculator, InputError
from pyhf_eft.calculator import loop
from pyhf_eft.fitting.free_fits import FreeFits

DIBOSON = EXAMPLES / "diboson.json"
CURVED = counting(
    [130, 85],
    [100.0, 50.0],
    {"c": [0.05, -0.02], "c*c": [0.2, 0.5]},
    modifier("normsys", "n", {"hi": 1.05, "lo": 0.95}),
)


def stock(observed=(51, 48)):
    model = pyhf.simplemodels.uncorrelated_background([12.0, 11.0], [50.0, 52.0], [3.0, 7.0])
    return [*observed, *model.config.auxdata], model


def flat(result):
    if isinstance(result, list | tuple):
        return [value for part in result for value in flat(part)]
    return [] if hasattr(result, "teststatistic") else [float(result)]


def outline(result):
    return (
        [type(result), *map(outline, result)]
        if isinstance(result, list | tuple)
        else hasattr(result, "teststatistic")
    )


@pytest.mark.parametrize("test_stat", ["qtilde", "q0"])
def test_every_return_shape_is_pyhfs(backend, test_stat):
    pyhf_eft.register()
    data, model = stock((60, 61))
    names = ("return_tail_probs", "return_expected", "return_expected_set", "return_calculator")
    poi = float(test_stat == "qtilde")
    for flags in itertools.product([False, True], repeat=4):
        options = {"test_stat": test_stat, **dict(zip(names, flags, strict=True))}
        theirs = pyhf.infer.hypotest(poi, data, model, **options)
        registered = pyhf.infer.hypotest(poi, data, model, calctype="eft", **options)
        direct = pyhf_eft.hypotest(poi, data, model, **options)
        assert outline(registered) == outline(direct) == outline(theirs)
        assert flat(registered) == flat(direct)
        # Under q0's alternative, pyhf takes the width from a fit and we from the Hessian.
        same = slice(None if poi else 1)
        assert flat(direct)[same] == pytest.approx(flat(theirs)[same], abs=1e-4)
    assert pyhf.tensorlib.name == backend


@pytest.mark.parametrize("observed", [(35, 40), (51, 48), (80, 75)])
@pytest.mark.parametrize("base", ["normal", "clipped_normal"])
def test_one_sided_statistics_give_pyhfs_numbers(observed, base):
    data, model = stock(observed)
    wide = [(-3.0, 10.0), *model.config.suggested_bounds()[1:]]
    for more in ({"test_stat": "qtilde"}, {"test_stat": "q", "par_bounds": wide}):
        options = {
            "return_tail_probs": True,
            "return_expected_set": True,
            "calc_base_dist": base,
            **more,
        }
        assert flat(pyhf_eft.hypotest(0.8, data, model, **options)) == pytest.approx(
            flat(pyhf.infer.hypotest(0.8, data, model, **options)), abs=1e-4
        )


def test_sbottom_in_the_square_of_the_coefficient():
    data, model = published("sbottom", eft=True)
    expected = [0.244437, 0.090226, 0.193786, 0.384326, 0.655778, 0.891043]
    options = {"test_stat": "qtilde", "method": "asymptotic"}
    for c in (1.0, -1.0):
        found = pyhf_eft.hypotest(c, data, model, return_expected_set=True, **options)
        assert flat(found) == pytest.approx(expected, abs=1e-3)
    assert pyhf_eft.hypotest(1.5, data, model, **options) == pytest.approx(0.033817, abs=1e-3)
    assert pyhf_eft.upper_limit(data, model, **options)[0] ** 2 == pytest.approx(2.010, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "mu"),
    [("1Lbb", 0.6), ("displaced", 0.5), ("ttz", 1.4)],
)
def test_published_signals_give_pyhfs_cls(name, mu):
    pytest.importorskip("jax")
    data, model = published.__wrapped__(name)  # A cached model would not follow pyhf to JAX.
    options = {"test_stat": "qtilde", "return_expected_set": True}
    ours = flat(pyhf_eft.hypotest(mu, data, model, method="asymptotic", **options))
    pyhf.set_backend("jax", pyhf.optimize.scipy_optimizer(tolerance=1e-8))
    assert ours == pytest.approx(flat(pyhf.infer.hypotest(mu, data, model, **options)), abs=1e-3)


@pytest.mark.parametrize(
    "terms",
    [
        {"c*c": [1.0, 0.5]},
        {"c": [0.3, -0.9], "c*c": [1.0, 0.5]},
        {"c*c": [1.0, 0.5], "c^4": [0.0, 0.2]},
    ],
)
def test_clb_and_the_band_against_brute_force_toys(terms):
    calculator, count = EFTCalculator(*inputs(gaussian([0.8, -0.3], terms))), 40_000
    powers = {"c": 1, "c*c": 2, "c^4": 4}

    def k(c):
        return sum(np.multiply.outer(c ** powers[name], values) for name, values in terms.items())

    curve = k(np.linspace(-4, 4, 2001)) - k(1.2)
    noise = np.random.default_rng(0).standard_normal((2, count, 2))
    own, sm = brute_q(curve, noise[0]), brute_q(curve, noise[1] - k(1.2))
    distributions, q = calculator.distributions(1.2), calculator.teststatistic(1.2)
    clsb, clb, _ = calculator.pvalues(q, *distributions)
    assert within(np.mean(own >= q), clsb, count / 2)
    assert within(np.mean(sm >= q), clb, count / 2)
    tails = stats.norm.cdf([-2, -1, 0, 1, 2])
    band = [min(1, np.mean(own >= np.quantile(sm, 1 - tail)) / tail) for tail in tails]
    assert flat(calculator.expected_pvalues(*distributions)[2]) == pytest.approx(band, abs=0.015)


@pytest.mark.parametrize(
    ("poi", "test_stat"), [("cW", "t"), ("fT0", "t"), ("fT0", "qtilde"), ("fT0", "q")]
)
def test_the_sm_point_gives_a_number(poi, test_stat):
    result = pyhf_eft.hypotest(
        0.0, *inputs(DIBOSON, poi_name=poi), test_stat=test_stat, return_expected_set=True
    )
    assert flat(result) == [1.0] * 6


def test_q0_is_the_test_of_the_sm():
    data, model = inputs(CURVED)
    assert pyhf_eft.hypotest(0.0, data, model, test_stat="q0") == pytest.approx(
        pyhf_eft.interval(data, model).sm.pvalue, rel=1e-5
    )


def test_q0_gives_pyhfs_numbers_in_the_gaussian_limit():
    signal = sample("s", [2.5e3], modifier("normfactor", "mu"))
    data, model = inputs(workspace([1e6 + 1500], signal, sample("b", [1e6]), poi="mu"))
    options = {"test_stat": "q0", "return_tail_probs": True, "return_expected_set": True}
    theirs = flat(pyhf.infer.hypotest(0.0, data, model, **options))
    assert flat(pyhf_eft.hypotest(0.0, data, model, **options)) == pytest.approx(theirs, abs=1e-3)


@pytest.mark.parametrize(("name", "mu"), [("ttgamma", 1.2), ("ttbar", 1.03)])
def test_measured_signals_give_pyhfs_clsb(name, mu):
    # μ = 0 is some 30σ away, where pyhf's hypotest fails or gives NaN. CLb is 1 there.
    pytest.importorskip("jax")
    data, model = published.__wrapped__(name)  # A cached model would not follow pyhf to JAX.
    ours = pyhf_eft.hypotest(mu, data, model, test_stat="qtilde", method="asymptotic")
    pyhf.set_backend("jax", pyhf.optimize.scipy_optimizer(tolerance=1e-8))
    config = model.config
    lists = config.suggested_init(), config.suggested_bounds(), config.suggested_fixed()
    q = pyhf.infer.test_statistics.qmu(mu, data, model, *lists)
    assert ours == pytest.approx(stats.norm.sf(np.sqrt(q)), abs=1e-3)


def test_refusals_say_why():
    data, model = inputs(DIBOSON)
    with pytest.raises(InputError, match="different shapes, so it moves along a curve"):
        pyhf_eft.hypotest(0.1, data, model, test_stat="qtilde")
    with pytest.raises(InputError, match="cHWB can move it too"):
        pyhf_eft.limit(data, model, poi="fT0", profile="cHWB", test_stat="q")
    with pytest.raises(InputError, match="gives no limit"):
        pyhf_eft.upper_limit(data, model, test_stat="q0")
    with pytest.raises(InputError, match="is fixed"):
        EFTCalculator(data, model, fixed_params=[True] * model.config.npars)
    with pytest.raises(InputError, match="the data: 64 values"):
        EFTCalculator(data[:22], model)


def test_pyhfs_three_lists_are_honoured():
    data, model = inputs(CURVED)
    config = model.config
    init, bounds, fixed = (
        config.suggested_init(),
        config.suggested_bounds(),
        config.suggested_fixed(),
    )
    index = config.par_slice("n").start
    init[index], fixed[index] = 1.0, True
    moved = counting([130, 85], [105.0, 52.5], {"c": [0.05, -0.02], "c*c": [0.2, 0.5]})
    assert pyhf_eft.hypotest(1.5, data, model, np.array(init), None, fixed) == pytest.approx(
        pyhf_eft.hypotest(1.5, *inputs(moved)), abs=1e-6
    )
    bounds[config.poi_index] = (-0.5, bounds[config.poi_index][1])
    calculator = EFTCalculator(data, model, par_bounds=bounds)
    assert (
        calculator.distributions(0.1)[0].name,
        EFTCalculator(data, model).distributions(0.1)[0].name,
    ) == ("surface", "parabola")
    with pytest.raises(InputError, match=r"outside its bounds \[-0.5, inf\]"):
        calculator.teststatistic(-1.0)
    data, model = inputs(DIBOSON)
    free = [
        f and name != "fT0"
        for f, name in zip(model.config.suggested_fixed(), model.config.par_names, strict=True)
    ]
    assert pyhf_eft.hypotest(0.3, data, model, fixed_params=free) == pyhf_eft.hypotest(
        0.3, data, model, profile="fT0"
    )


def test_fits_and_constants_are_exposed():
    data, model = inputs(CURVED)
    calculator = EFTCalculator(data, model)
    assert calculator.fitted_pars is None
    q, fits = calculator.teststatistic(0.4), calculator.fitted_pars
    assert 2 * (
        model.logpdf(fits.free_fit_to_data, data) - model.logpdf(fits.fixed_poi_fit_to_data, data)
    )[0] == pytest.approx(q)
    assert fits.free_fit_to_asimov == pytest.approx(fits.asimov_pars, abs=1e-4)
    assert (
        pytest.approx(pyhf_eft.asimov(data, model, at={"c": 0.4}).N) == calculator.constants(0.4).N
    )


def test_a_loop_prepares_and_fits_once(monkeypatch):
    data, model = inputs(CURVED)
    prepared, searched, set_up, search = [], [], loop.set_up, FreeFits._search_all
    monkeypatch.setattr(loop, "set_up", lambda *a, **k: prepared.append(1) or set_up(*a, **k))
    monkeypatch.setattr(FreeFits, "_search_all", lambda *a: searched.append(1) or search(*a))
    first = [pyhf_eft.hypotest(c, data, model) for c in np.linspace(-2, 2, 9)]
    assert (len(prepared), len(searched)) == (1, 1)
    data[1] += 30
    assert pyhf_eft.hypotest(2.0, data, model) != first[-1]


def test_limits_through_pyhf(backend):
    pyhf_eft.register()
    data, model = inputs(CURVED)
    both = pyhf_eft.limit(data, model, cl=0.9)
    upper, lower = (
        [getattr(r, side) for r in (both.observed, *both.expected)] for side in ("upper", "lower")
    )
    for scan, expected in (
        (None, upper),
        (np.linspace(-3, 3, 7), upper),
        (np.linspace(-3, 0, 4), lower),
    ):
        observed, band, (points, results) = imported_before_registering(
            data, model, scan, 0.1, True, calctype="eft"
        )
        assert flat([observed, band]) == pytest.approx(expected, abs=1e-5)
        assert flat(results[1]) == pytest.approx(
            flat(pyhf_eft.hypotest(points[1], data, model, return_expected_set=True)), abs=1e-6
        )
    for line, c in enumerate(upper):
        assert flat(pyhf_eft.hypotest(c, data, model, return_expected_set=True))[
            line
        ] == pytest.approx(0.1, abs=1e-5)
    assert pyhf_eft.upper_limit(data, model, level=0.1, expected=False) == (
        pytest.approx(upper[0], abs=1e-5),
        None,
    )


def test_the_limit_is_the_outermost_crossing():
    data, model = inputs(gaussian([0.0, 0.0], {"c": [-6.0, 0.1], "c*c": [1.0, 0.0]}))
    assert pyhf_eft.hypotest(3.0, data, model) < 0.05 < pyhf_eft.hypotest(6.0, data, model)
    observed = pyhf_eft.upper_limit(data, model, expected=False)[0]
    assert observed > 6
    assert pyhf_eft.hypotest(observed, data, model) == pytest.approx(0.05, abs=1e-5)


def test_limits_stay_within_bounds():
    def limits(bounds):
        return inputs(gaussian([0.3], {"c": 1.0}, parameters=[{"name": "c", "bounds": [bounds]}]))

    with pytest.warns(pyhf_eft.ResultWarning, match="ends at its bound, 1"):
        assert pyhf_eft.upper_limit(*limits([0, 1]))[0] == 1.0
    observed = pyhf_eft.upper_limit(*limits([-9, 0]), test_stat="qtilde")[0]
    assert stats.norm.sf(0.3 - observed) / stats.norm.sf(0.3) == pytest.approx(0.05)


def test_qtilde_of_a_signed_coefficient():
    result = pyhf_eft.limit(*inputs(gaussian([-1.0], {"c": 1.0})), test_stat="qtilde")
    for limit, x in ((result.observed.upper, -1.0), (-result.observed.lower, 1.0)):
        assert stats.norm.cdf(x - limit) / stats.norm.cdf(x) == pytest.approx(0.05)
    assert (result.expected[2].upper, result.asimov.upper) == pytest.approx((1.96, 1.96), abs=1e-3)


def test_limits_with_a_profiled_coefficient():
    data, model = inputs(gaussian([0.5, 0.2], {"a": [1, 0], "b*b": [0.6, 0.8]}, poi="a"))
    observed = pyhf_eft.limit(data, model, profile="b", expected=False).observed
    for c in (observed.lower, observed.upper):
        assert pyhf_eft.hypotest(c, data, model, profile="b") == pytest.approx(0.05, abs=0.005)


def test_cls_outside_the_model_and_far_out():
    data, model = inputs(
        workspace([10], sample("b", [10.0]), sample("s", [2.0], modifier("eftterm", "c")))
    )
    assert flat(pyhf_eft.hypotest(-6.0, data, model, return_expected_set=True)) == [0.0] * 6
    assert max(flat(pyhf_eft.hypotest(1e4, data, model, return_expected_set=True))) < 1e-15
    result = pyhf_eft.limit(*inputs(gaussian([100.0], {"c": 1.0})), expected=False)
    assert result.observed.upper == pytest.approx(101.96, abs=0.01)


def test_a_deep_deficit_is_warned_of():
    assert "CLb < 0.001" in pyhf_eft.limit(*inputs(gaussian([-10.0], {"c*c": 1.0}))).warnings[0]


def test_brazil_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    from pyhf.contrib.viz import brazil

    pyhf_eft.register()
    *_, (scan, results) = pyhf.infer.intervals.upper_limits.upper_limit(
        *inputs(CURVED), calctype="eft", return_results=True
    )
    figure, ax = pyplot.subplots()
    artists = brazil.plot_results(scan, results, ax=ax)
    assert list(artists.cls_obs.get_ydata()) == [float(observed) for observed, _ in results]
    pyplot.close(figure)


def test_registering_is_idempotent_reversible_and_leaves_pyhf_alone():
    data, model = stock()

    def results():
        limit = pyhf.infer.intervals.upper_limits.upper_limit(data, model, np.linspace(0, 3, 4))
        return flat([pyhf.infer.hypotest(1.0, data, model, return_expected_set=True), limit])

    before, original = results(), pyhf.infer.utils.create_calculator
    pyhf_eft.register()
    pyhf_eft.register()
    assert results() == before
    assert isinstance(
        pyhf.infer.utils.create_calculator("toybased", data, model),
        pyhf.infer.calculators.ToyCalculator,
    )
    pyhf_eft.unregister()
    assert pyhf.infer.utils.create_calculator is original
