"""An imported card has Combine's likelihood: by its formulas, and by its stored results."""

import contextlib
import itertools
import json
import re
import warnings

import numpy as np
import pyhf
import pytest
import support
from datacards import BINS, Analysis, asym_pow, step, write_histograms
from scipy import stats
from support import notes

import pyhf_eft
from pyhf_eft import InputError, InputWarning
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.importers import combine
from pyhf_eft.likelihood.prepare import Parameters, prepare

ONE_SIGMA = stats.chi2.cdf(1, 1)
SETTINGS = [
    ("shape", None),
    ("shapeN", None),
    ("shape", (0, 0, 1)),
    ("shape", (10, 0, 1)),
    ("shapeN", (10, 1, 1)),
    ("shape", (-1, 0, 2)),
]


def yields_at(model, values):
    pars = np.array(model.config.suggested_init())
    for name, value in values.items():
        pars[model.config.par_slice(name)] = value
    return model.expected_actualdata(pars)


def q_at(workspace, name, value):
    model = workspace.model()
    return pyhf_eft.test_point(workspace.data(model), model, {name: value}, method="wilks").q


def compare_yields(analysis, model, seed, rel):
    rng = np.random.default_rng(seed)
    for reach in (0.1, 0.3, 1.0):
        low, high = np.transpose(analysis.BOUNDS)
        values = analysis.START + reach * (rng.uniform(low, high) - analysis.START)
        factors, templates, control = analysis.parts(values)
        named = dict(zip(analysis.NAMES, values, strict=True))
        named["side"] /= 4
        assert yields_at(model, named) == pytest.approx([control, *(factors @ templates)], rel=rel)


@pytest.mark.parametrize(("kind", "mc"), SETTINGS)
def test_yields_and_profile_follow_combines_formulas(tmp_path, kind, mc):
    analysis = Analysis(1, kind, mc, spread=0.05)
    workspace = combine(analysis.write(tmp_path))
    compare_yields(analysis, workspace.model(), 2, rel=1e-8)
    ours, theirs = zip(
        *((q_at(workspace, "r", r), analysis.profile(r)) for r in (0.5, 2.0)), strict=True
    )
    assert ours[1] - ours[0] == pytest.approx(theirs[1] - theirs[0], abs=1e-5)


def test_the_random_analysis_has_every_kind_of_mc_error():
    kinds = {(p is None, n is None) for _, p, n in Analysis(1, mc=(10, 0, 1)).mc_parameters()}
    assert kinds == {(True, True), (False, True), (False, False)}


@pytest.mark.parametrize("mc", [None, (0, 0, 1)])
def test_morphs_are_cut_at_zero(tmp_path, mc):
    analysis = Analysis(3, "shape", mc, spread=0.8)
    model, cut = combine(analysis.write(tmp_path)).model(), 0
    for jes, pdf in itertools.product([-3.0, -1.0, 0.4, 2.5], repeat=2):
        values = dict(zip(analysis.NAMES, analysis.START, strict=True))
        values |= {"side": 1.0, "jes": jes, "pdf": pdf}
        factors, templates, _ = analysis.parts(list(values.values()))
        cut += np.sum(templates < 1e-6)
        # The rounded corner moves a bin by at most 0.25% of its largest variation.
        allowed = 0.0025 * factors @ (1.5 * np.abs(analysis.varied - analysis.nominal).max((0, 1)))
        assert np.all(np.abs(yields_at(model, values)[1:] - factors @ templates) < allowed)
    assert cut > 10


@pytest.mark.parametrize(("kind", "mc"), SETTINGS[:5])
def test_the_compiled_likelihood_is_pyhfs(tmp_path, kind, mc):
    workspace = combine(Analysis(3, kind, mc, spread=0.8).write(tmp_path))
    model, rng = workspace.model(), np.random.default_rng(4)
    config, data = model.config, np.array(workspace.data(model))
    start, (low, high) = np.array(config.suggested_init()), np.transpose(config.suggested_bounds())
    likelihood = prepare(
        model, ["r"], Parameters(start, low, high, np.array(config.suggested_fixed()))
    )
    assert likelihood.analytic
    free = np.array([config.poi_index, *likelihood.nuisances.indices])
    points = start[free] + rng.uniform(-0.3, 0.3, (11, len(free)))
    shapes = [1 + likelihood.nuisances.names.index(name) for name in ("jes", "pdf")]
    points[:, shapes] = rng.uniform(-2.5, 2.5, (11, 2))

    def ours(x):
        return likelihood.deviance(x[:, :1], x[:, 1:], data[None])

    values, *slopes = ours(points)
    pars = np.tile(start, (len(points), 1))
    pars[:, free] = points
    theirs = -2 * workspace.model(batch_size=len(pars)).logpdf(pars, data)
    assert values - values[0] == pytest.approx(theirs - theirs[0], abs=1e-8)
    steps = 1e-6 * np.eye(len(free))
    numeric = [(ours(points + step)[0] - ours(points - step)[0]) / 2e-6 for step in steps]
    assert np.hstack(slopes) == pytest.approx(np.transpose(numeric), rel=1e-5, abs=1e-5)


def channel_of_many_samples(rng, name, count, bins):
    """Each sample has its own choice of variations, and its own kind of morph."""
    samples = []
    for number in range(count):
        nominal, modifiers = rng.uniform(5, 50, bins), []
        options = [{}, {"normalise": True}, {"log": True}, {"log": True, "normalise": True}]
        for pull in np.flatnonzero(rng.random(6) < 0.5):
            hi, lo = (nominal * rng.lognormal(0, 0.5, (2, bins))).tolist()
            data = {"hi_data": hi, "lo_data": lo, **options[number % 4]}
            modifiers.append(support.modifier("morph", f"p{pull}", data))
        for pull in np.flatnonzero(rng.random(6) < 0.5):
            data = dict(zip(("hi", "lo"), rng.lognormal(0, 0.2, 2).tolist(), strict=True))
            modifiers.append(support.modifier("lognormal", f"p{pull}", data))
        modifiers.append(support.modifier("eftscale", "eft", {"c": rng.uniform(0, 0.3)}))
        samples.append(support.sample(f"s{number}", nominal.tolist(), *modifiers))
    return {"name": name, "samples": samples}


def test_blocks_of_samples_give_pyhfs_rates_and_their_derivatives():
    """The compiled tables take eight samples at a time, so these channels end within a block."""
    rng, sizes = np.random.default_rng(0), {"a": (19, 3), "b": (1, 2), "c": (8, 4), "d": (9, 1)}
    spec = support.workspace([1.0], support.sample("unused", [1.0]), poi="c")
    spec["channels"] = [channel_of_many_samples(rng, name, *size) for name, size in sizes.items()]
    spec["observations"] = [{"name": n, "data": [90.0] * bins} for n, (_, bins) in sizes.items()]
    data, model = support.inputs(spec)
    problem = set_up(data, model, "c")
    likelihood, c, theta = problem.likelihood, np.array([0.4]), rng.uniform(-2.5, 2.5, 6)
    assert likelihood.analytic

    def through_pyhf(step):
        return model.expected_actualdata(problem.pars(c, theta + step))

    found, steps = likelihood.linearise(c, theta), 1e-6 * np.eye(6)
    assert found.rates == pytest.approx(through_pyhf(0.0), rel=1e-12)
    slopes = [(through_pyhf(step) - through_pyhf(-step)) / 2e-6 for step in steps]
    assert found.shared == pytest.approx(np.transpose(slopes), rel=1e-6, abs=1e-6)


def test_the_modifiers_work_under_jax(tmp_path):
    pytest.importorskip("jax")
    workspace = combine(Analysis(3, "shape", (10, 0, 1), spread=0.8).write(tmp_path))
    model = workspace.model()
    pars = np.array(model.config.suggested_init()) + 0.3
    expected = model.expected_actualdata(pars)
    pyhf.set_backend("jax")
    try:
        import jax

        assert np.array(jax.jit(model.expected_actualdata)(pars)) == pytest.approx(expected)
    finally:
        pyhf.set_backend("numpy")


@pytest.mark.parametrize(("kind", "mc"), [("shape", (10, 0, 1)), ("shapeN", (0, 0, 1))])
def test_an_interference_model_scales_the_nominal_histogram(tmp_path, kind, mc):
    roots = np.random.default_rng(5).uniform(-0.3, 0.3, (BINS, 2, 2)) + np.diag([1.0, 0.4])
    matrices = roots @ roots.transpose(0, 2, 1)
    analysis = Analysis(6, kind, mc, spread=0.03, scaling=matrices)
    # The constant is 2 and comes last, so the matrix is reordered and rescaled.
    rows = [[m[1, 1], m[0, 1] / 2, m[0, 0] / 4] for m in matrices]
    entry = {
        "channel": "SR",
        "process": "sig",
        "parameters": ["r[0,-9,20]", "k[2]"],
        "scaling": rows,
    }
    warns = pytest.warns(pyhf_eft.InputWarning, match="unscaled integral")
    with warns if kind == "shapeN" else contextlib.nullcontext():
        workspace = combine(analysis.write(tmp_path), scaling=[entry])
    assert workspace.coefficients == ["r"]
    compare_yields(analysis, workspace.model(), 7, rel=1e-8)
    change = q_at(workspace, "r", 2.5) - q_at(workspace, "r", 0.5)
    assert change == pytest.approx(analysis.profile(2.5) - analysis.profile(0.5), abs=1e-5)


@pytest.mark.parametrize("mixed", ["sm_lin_quad_mixed", "quad_mixed"])
def test_anomalous_coupling_templates_add_up_to_the_squared_amplitude(tmp_path, mixed):
    names, rng = ["cW", "c_HW", "cW_til"], np.random.default_rng(8)
    sm, *new = rng.normal(3, 2, (4, BINS))
    templates = {"WW_sm": sm**2, "top": np.full(BINS, 7.0)}
    for name, amplitude in zip(names, new, strict=True):
        templates |= {f"sm_lin_quad_{name}": (sm + amplitude) ** 2, f"WW_quad_{name}": amplitude**2}
    for i, j in ((0, 1), (2, 0), (1, 2)):
        whole = new[i] + new[j] + (0 if mixed == "quad_mixed" else sm)
        templates[f"{mixed}_{names[i]}_{names[j]}"] = whole**2
    tilt, count = np.linspace(0.9, 1.2, BINS), len(templates)
    varied = {f"{p}_tiltUp": y * tilt for p, y in templates.items()}
    varied |= {f"{p}_tiltDown": y / tilt for p, y in templates.items()}
    write_histograms(tmp_path / "h.root", templates | varied | {"data_obs": np.ones(BINS)})
    (tmp_path / "card.txt").write_text(
        "shapes * * h.root $PROCESS $PROCESS_$SYSTEMATIC\nobservation -1\n"
        f"bin{' SR' * count}\nprocess {' '.join(templates)}\nprocess{' 1' * count}\n"
        f"rate{' -1' * count}\ntilt shape{' 1' * count}\n* autoMCStats 10\n"
    )
    model = combine(tmp_path / "card.txt").model()
    for c in rng.normal(0, 2, (3, 3)):
        values = dict(zip(names, c, strict=True))
        expected = (sm + c @ new) ** 2 + 7
        assert yields_at(model, values) == pytest.approx(expected)
        assert yields_at(model, values | {"tilt": 1.0}) == pytest.approx(expected * tilt)


def test_each_anomalous_coupling_template_keeps_its_systematics():
    workspace = combine(support.shared("data/combine/anomalous_coupling/datacard3op.txt"))
    g, t, h = 0.7, -1.3, 2.1
    parts = [
        36.93 * 1.2 * (1 - g - t - h + g * t + g * h + t * h),
        13.6 * 1.01 * (g * g - g) + 17.6 * (t * t - t) + h * h - h,
        49.6 * 1.02 * g * (1 - t - h) + 54.6 * t * (1 - g - h) + 38 * h * (1 - g - t),
        70.4 * 1.03 * g * t + 39 * g * h + 40 * t * h,
    ]
    found = yields_at(workspace.model(), {"cG": g, "cGtil": t, "cH": h, "bla": 1.0})
    assert found == pytest.approx([sum(parts)])


def test_a_gmn_without_events(tmp_path):
    """With N = 0, the profile of n is 0 unless the bin has an excess, and known in closed form."""
    card = "bin a\nobservation 9\nbin a a\nprocess s b\nprocess 0 1\nrate 1 0\nside gmN 0 - 0.5\n"
    (tmp_path / "card.txt").write_text(card)
    workspace = combine(tmp_path / "card.txt")
    # −ln L = r + 1.5 n − 9 ln(r + n/2) is least at r + n/2 = 3.
    assert q_at(workspace, "r", 1.0) == pytest.approx(2 * (7 - 9 + 9 * np.log(3)), abs=1e-5)
    assert q_at(workspace, "r", 5.0) == pytest.approx(2 * (5 - 9 + 9 * np.log(9 / 5)), abs=1e-5)


def stored(name, poi):
    text = support.shared(f"data/combine/references/{name}.out").read_text()
    best, down, up = map(float, re.search(rf"{poi} : +(\S+) +(\S+)/(\S+) ", text).groups())
    return best + down, best + up


def imported(card, **options):
    pytest.importorskip("uproot")
    return combine(support.shared(f"data/combine/{card}.txt"), **options)


def wilks_set(workspace, poi, cl=ONE_SIGMA):
    model = workspace.model(poi_name=poi)
    result = pyhf_eft.interval(workspace.data(model), model, method="wilks", cl=cl, expected=False)
    (ends,) = result.intervals
    return ends


WIDE = {"bounds": {"r": (-5, 5)}}
SIGNALS = {"signals": {"ggH*": "r_ggH", "*/qqH_hgg": "r_qqH"}}


@pytest.mark.parametrize(
    ("card", "options", "result", "poi"),
    [
        ("ci/template-analysis_shapeInterp", WIDE | {"mass": 200}, "cmshistfunc", "r"),
        ("ci/template-analysis_shapeNInterp", WIDE | {"mass": "200.0"}, "cmshistfunc_shapeN", "r"),
        ("tutorials/datacard-5-multi-signal", SIGNALS, "multi-signal", "r_ggH"),
        ("tutorials/datacard-5-multi-signal", SIGNALS, "multi-signal", "r_qqH"),
    ],
)
def test_combines_stored_intervals(card, options, result, poi):
    low, high = stored(result, poi)
    ends = wilks_set(imported(card, **options), poi)
    assert ends == pytest.approx((low, high), abs=0.02 * (high - low))


@pytest.fixture(scope="module")
def large_yields():
    return wilks_set(imported("ci/templ_datacard_largeYields", **WIDE), "r")


SHORT = pytest.mark.xfail(strict=True, reason="2.1% of the width from Combine's stored end")


@pytest.mark.parametrize("end", [pytest.param(0, marks=SHORT), 1])
def test_combines_stored_interval_with_large_yields(large_yields, end):
    ends = stored("template_analysis_large_integrals", "r")
    assert large_yields[end] == pytest.approx(ends[end], abs=0.02 * (ends[1] - ends[0]))


def test_large_yields_against_minos_on_combines_formulas(large_yields):
    import iminuit
    import uproot

    processes = ["ttbar", "single_top_s_chan", "single_top_t_chan", "single_top_tW", "wjets"]
    shapes = dict.fromkeys(["pt_scale", "pt_res", *(f"btag_var_{i}" for i in range(4))], processes)
    shapes |= dict.fromkeys(["ME_var", "PS_var", "scale"], processes[:1]) | {"scale_var": ["wjets"]}
    channels = []
    for name in ("bin4j1b", "bin4j2b"):
        with uproot.open(support.shared(f"data/combine/ci/all_histograms_fps4_{name}.root")) as f:
            nominal = np.array([f[p].values() for p in processes])
            varied = np.array(
                [
                    [
                        [f[f"{p}_{s}{side}" if p in own else p].values() for p in processes]
                        for s, own in shapes.items()
                    ]
                    for side in ("Down", "Up")
                ]
            )
            kappas = varied.sum(axis=-1) / nominal.sum(axis=-1)
            errors = np.array([f[p].errors() for p in processes])
            changes = varied / kappas[..., None] - nominal
            channels.append((f["data_obs"].values(), nominal, errors, kappas, *changes))

    def twice_nll(values):
        r, lumi, *thetas = values
        total = np.sum(values[1:] ** 2)
        for data, nominal, errors, kappas, down, up in channels:
            factors, templates = 1.03**lumi * np.array([r, 1, 1, 1, 1]), nominal.copy()
            for i, x in enumerate(thetas):
                factors *= asym_pow(x, *kappas[:, i])
                templates += x / 2 * (up[i] - down[i] + (up[i] + down[i]) * step(x))
            mean, error = factors @ np.maximum(templates, 0), np.sqrt(factors**2 @ errors**2)
            half = (error + mean / error) / 2
            pull = np.sqrt(half**2 + data - mean) - half  # Barlow and Beeston's closed form
            mean = mean + pull * error
            total += pull @ pull + 2 * np.sum(mean - data - data * np.log(mean / data))
        return total

    minuit = iminuit.Minuit(twice_nll, [1.0] + [0.1] * 11)
    minuit.tol = 1e-3
    found = minuit.migrad().minos("x0").merrors["x0"]
    assert large_yields == pytest.approx(found.min + np.array([found.lower, found.upper]), abs=2e-4)


def test_combines_asymptotic_limit():
    workspace = imported("tutorials/realistic-counting-experiment")
    model = workspace.model()
    result = pyhf_eft.limit(workspace.data(model), model, test_stat="qtilde", method="asymptotic")
    assert result.observed.upper == pytest.approx(1.6281, rel=0.02)
    band = [limit.upper for limit in result.expected]
    assert band == pytest.approx([0.9640, 1.4329, 2.3281, 3.9800, 6.6194], rel=0.02)


def test_combines_toy_limit():
    text = support.shared("data/combine/references/LHC-limits.out").read_text()
    theirs, error = map(float, re.search(r"r < (\S+) \+/- (\S+)", text).groups())
    workspace = imported("tutorials/datacard-2-template-analysis")
    model, method = workspace.model(), pyhf_eft.Method("toys", toys=4000)
    ours = pyhf_eft.limit(
        workspace.data(model), model, test_stat="qtilde", method=method, expected=False
    ).observed
    assert ours.upper == pytest.approx(theirs, abs=3 * np.hypot(error, ours.upper_error))


def test_the_tutorials_interference_model():
    path = support.shared("data/combine/interference_model/scaling.json")
    workspace = imported("interference_model/signal_region_card", scaling=path)
    model, (entry,) = workspace.model(), json.loads(path.read_text())
    names = [text.split("[")[0] for text in entry["parameters"]]
    p = np.array([1.0, 0.5, -1.0, 2.0, 0.3, -0.7])
    matrices = np.zeros((len(entry["scaling"]), 6, 6))
    matrices[(slice(None), *np.tril_indices(6))] = entry["scaling"]
    matrices += np.tril(matrices, -1).transpose(0, 2, 1)
    ratio = yields_at(model, dict(zip(names[1:], p[1:], strict=True))) / yields_at(
        model, {"ctq1": 0}
    )
    assert ratio == pytest.approx(matrices @ p @ p / matrices[:, 0, 0])


def test_toys_converge_where_morphs_are_cut():
    with notes("negative bins count as 0.*htt_tt_1_8TeV/QCD"):
        workspace = imported("tutorials/htt_tt_125_8TeV", mass=125)
    model, method = workspace.model(), pyhf_eft.Method("toys", toys=100)
    result = pyhf_eft.test_point(workspace.data(model), model, {"r": 2.0}, method=method)
    assert not result.warnings
    assert support.within(result.pvalue, stats.chi2.sf(result.q, 1), 100)


def test_an_imported_workspace_can_be_saved_renamed_and_given_terms(tmp_path):
    workspace = combine(Analysis(1, mc=(10, 0, 1)).write(tmp_path))
    pyhf_eft.save(workspace, tmp_path / "saved.json")
    renamed = pyhf_eft.load(tmp_path / "saved.json").rename(modifiers={"jes": "JES"})
    assert q_at(renamed, "r", 2.0) == pytest.approx(q_at(workspace, "r", 2.0))
    fixed = pyhf_eft.build.configure(workspace, fix={"r": 1.0})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        eft = pyhf_eft.build.attach(fixed, "sig", {"c": 0.5}, units="relative")
    assert q_at(eft, "c", 2.0) == pytest.approx(q_at(workspace, "r", 2.0))
    terms = {"units": "relative", "terms": {"c": 0.5}, "errors": {"c": 0.1}}
    with pytest.raises(InputError, match="cannot take over its morphs"):
        pyhf_eft.build.attach(fixed, "sig", terms)


@pytest.mark.parametrize(
    ("kind", "data", "cause"),
    [
        ("lognormal", {"hi": 1.1, "lo": 0}, "'lo' is 0 but must be positive"),
        ("lognormal", {"hi": 1.1}, "'lo' is a required"),
        ("morph", {"hi_data": [1], "lo_data": [1, 2]}, "'hi_data' has 1 values for 2 bins"),
        ("morph", {"hi_data": [1, 2], "lo_data": [1, 2], "log": True}, "must agree in 'log'"),
        ("ratefactor", {"count": 3, "mean": 1}, "not valid"),
        ("ratefactor", {"count": -3}, "must not be negative"),
        ("bincount", [1, -1], "must not be negative"),
        ("bincount", [1], "1 values for 2 bins"),
    ],
)
def test_bad_modifiers(kind, data, cause):
    first = support.modifier("morph", "a", {"hi_data": [1, 2], "lo_data": [2, 1]})
    spec = support.counting([1, 2], [1, 2], {"c": 0.1}, first, support.modifier(kind, "b", data))
    with pytest.raises(InputError, match=f"modifiers/2.*{cause}"):
        pyhf_eft.load(spec)


@pytest.mark.parametrize("mc", [None, (10, 0, 1)])
def test_breakdowns_of_a_card(tmp_path, mc):
    full = combine(Analysis(1, mc=mc, spread=0.05).write(tmp_path))
    model, less = full.model(), pyhf_eft.build.drop_bins(full, "SR[1]").model()
    start = np.array(model.config.suggested_init())
    pars = start + np.random.default_rng(0).uniform(0, 0.3, len(start))
    kept = [np.atleast_1d(pars[model.config.par_slice(name)]) for name in less.config.par_order]
    kept = np.concatenate([np.delete(values, 1) if len(values) > 1 else values for values in kept])
    assert less.expected_actualdata(kept) == pytest.approx(
        np.delete(model.expected_actualdata(pars), 2)
    )
    config = pyhf_eft.build.configure(full, stat_only=True).model().config
    free = {name for name in config.par_order if not all(config.param_set(name).suggested_fixed)}
    assert free == {"r", "norm", "free"}


def test_bins_that_shapen_ties_together_cannot_be_dropped(tmp_path):
    with pytest.raises(InputError, match="ties its bins together"):
        pyhf_eft.build.drop_bins(combine(Analysis(1, "shapeN").write(tmp_path)), "SR[1]")
