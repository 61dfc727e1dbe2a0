import json
import pickle

import numpy as np
import pyhf
import pytest
from scipy import stats
from support import EXAMPLES, ROOT, counting, gaussian, inputs, modifier, sample, workspace

import pyhf_eft
from pyhf_eft import InputError, InputWarning

PLAIN = ROOT / "tests/faults/plain.json"
DIBOSON = EXAMPLES / "diboson.json"
SPEC = workspace(
    [100, 60],
    sample(
        "sm",
        [100.0, 50.0],
        modifier(
            "eftscale", "production", {"cHW": [0.1, -0.2], "cHW^2": 0.3, "cHWB*cHW": [0, 0.1]}
        ),
        modifier("eftscale", "decay", {"cHWB": 0.05}),
    ),
    sample("interference", [-4.0, 7.0], modifier("eftterm", "cHWB"), modifier("normfactor", "k")),
    poi="cHW",
)
EXCESS = workspace(
    [130, 90],
    sample("sm", [100.0, 50.0], modifier("normsys", "n", {"hi": 1.05, "lo": 0.95})),
    sample("square", [7.5, 10.0], modifier("eftterm", "c*c")),
)


def by_hand(cHW, cHWB, k):
    production = 1 + np.array([0.1, -0.2]) * cHW + 0.3 * cHW**2 + np.array([0, 0.1]) * cHW * cHWB
    return np.array([100, 50]) * production * (1 + 0.05 * cHWB) + np.array([-4, 7]) * cHWB * k


def test_yields_with_and_without_a_batch(backend):
    points = [{"cHW": 0.7, "cHWB": -1.3, "k": 1.1}, {"cHW": 0.0, "cHWB": 2.0, "k": 0.5}]
    _, model = inputs(SPEC)
    pars = [[point[name] for name in model.config.par_order] for point in points]
    expected = np.array([by_hand(**point) for point in points])
    assert np.asarray(model.expected_actualdata(pars[0])) == pytest.approx(expected[0])
    assert np.asarray(inputs(SPEC, batch_size=2)[1].expected_actualdata(pars)) == pytest.approx(
        expected
    )
    assert isinstance(model, pyhf.Model)
    assert json.loads(json.dumps(model.spec))["channels"] == SPEC["channels"]
    assert set(model.config.modifier_settings) == {"normsys", "histosys"}


@pytest.mark.parametrize("optimiser", ["scipy", "minuit"])
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_stock_fit_leaves_the_stationary_point(backend, optimiser, unit):
    pyhf.set_backend(backend, optimiser)
    spec = json.loads(json.dumps(EXCESS))
    spec["channels"][0]["samples"][1]["data"] = [7.5 / unit**2, 10 / unit**2]
    data, model = inputs(spec)
    assert abs(pyhf.infer.mle.fit(data, model)[model.config.poi_index]) == pytest.approx(
        2 * unit, rel=0.02
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_cabinetry_fits_the_model():
    cabinetry = pytest.importorskip("cabinetry")
    data, model = inputs(EXCESS)
    result = cabinetry.fit.fit(model, data)
    assert abs(result.bestfit[result.labels.index("c")]) == pytest.approx(2, rel=0.02)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_cabinetry_has_the_sm_as_its_nominal_model():
    cabinetry = pytest.importorskip("cabinetry")
    _, model = inputs(PLAIN)
    assert cabinetry.model_utils.asimov_data(model) == [100, 55, 25, 0]
    (yields,) = cabinetry.model_utils.prediction(model).model_yields
    assert np.sum(yields, axis=0).tolist() == [100, 55, 25]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_cabinetry_ranks_for_the_poi_of_the_model():
    cabinetry = pytest.importorskip("cabinetry")
    data, model = inputs(PLAIN, poi_name="cB")
    ranking = cabinetry.fit.ranking(model, data)
    index = ranking.labels.index("sys")
    assert ranking.prefit_up[index] < -0.5 < 0.5 < ranking.prefit_down[index]


def test_integer_bounds():
    result = pyhf_eft.interval(*inputs(ROOT / "tests/faults/integer_bounds.json"))
    assert np.array(result.intervals) == pytest.approx(np.array([[0, 1.897]]), abs=1e-3)


def test_build_does_not_state_what_was_derived():
    data, model = inputs(PLAIN)
    rebuilt = pyhf_eft.Workspace.build(model, data)
    ((low, high),) = pyhf_eft.interval(*inputs(rebuilt), poi="cB").intervals[-1:]
    assert (low, high) == pytest.approx((-1.55, 3.19), abs=0.005)
    assert rebuilt.model().config.coefficients == model.config.coefficients


def test_build_states_what_a_program_changed():
    data, model = inputs(PLAIN)
    first, second = map(model.config.param_set, ("cA", "cB"))
    first.suggested_bounds = [(0, first.suggested_bounds[0][1])]
    second.suggested_init = [0.5]
    settings = pyhf_eft.Workspace.build(model, data)["measurements"][0]["config"]["parameters"]
    assert {"name": "cA", "bounds": [[0, 1e30]]} in settings
    assert {"name": "cB", "inits": [0.5], "fixed": True} in settings


def test_pruning_a_modifier_keeps_the_settings_of_a_coefficient_that_stays():
    bounds = {"name": "cA", "bounds": [[0, 5]]}
    spec = workspace(
        [10],
        sample("sm", [9.0], modifier("eftscale", "eft", {"cA": 0.1})),
        sample("int", [1.0], modifier("eftterm", "cA")),
        poi="cA",
        parameters=[bounds],
    )
    with pytest.warns(InputWarning, match="these templates count as SM yield: int"):
        pruned = pyhf_eft.load(spec).prune(modifiers=["cA"])
    assert pruned["measurements"][0]["config"]["parameters"] == [bounds]
    assert pruned.prune(modifiers=["eft"])["measurements"][0]["config"]["parameters"] == []


@pytest.mark.parametrize("optimiser", ["scipy", "minuit"])
def test_pyhf_fits_a_gaussian_model(backend, optimiser):
    pyhf.set_backend(backend, optimiser)
    spec = gaussian([2.0, 4.0], {"c": [1, 0], "c*c": [0, 1]}, correlation=[[1, 0.3], [0.3, 1]])
    assert np.asarray(pyhf.infer.mle.fit(*inputs(spec))) == pytest.approx([2], abs=0.01)


def test_only_the_poi_and_profiled_coefficients_are_free():
    def state(model):
        config = model.config
        rows = zip(config.par_names, config.suggested_fixed(), config.suggested_init(), strict=True)
        return {name: (fixed, start != 0) for name, fixed, start in rows if name != "k"}

    _, model = inputs(SPEC)
    assert state(model) == {"cHW": (False, True), "cHWB": (True, False)}
    model.config.set_poi("cHWB")
    assert (
        state(model)
        == state(inputs(SPEC, poi_name="cHWB")[1])
        == {"cHW": (True, False), "cHWB": (False, True)}
    )
    spec = json.loads(json.dumps(SPEC))
    spec["measurements"][0]["config"]["parameters"] = [
        {"name": "cHWB", "fixed": False, "bounds": [[-1, 0]]}
    ]
    _, model = inputs(spec)
    assert state(model)["cHWB"] == (False, True)
    assert -1 < model.config.suggested_init()[model.config.par_slice("cHWB").start] < 0
    assert state(pickle.loads(pickle.dumps(model))) == state(model)


@pytest.mark.filterwarnings("ignore:The inputs have nuisance parameters of the same name")
def test_workspace_operations_keep_the_terms():
    original = pyhf_eft.load(DIBOSON)
    assert isinstance(original, pyhf.Workspace)
    pruned = original.prune(channels=["VBS_mll"], modifier_types=["normsys"], modifiers=["jes"])
    assert pruned.coefficients == ["cHWB", "cW"]
    assert {kind for _, kind in pruned.modifiers}.isdisjoint({"normsys"})
    assert original.prune(modifier_types=["eftscale"]).coefficients == ["fT0"]
    renamed = original.rename(
        modifiers={"cW": "cWWW", "smeft": "terms", "fT0": "f"}, samples={"WW": "ww"}
    )
    assert renamed.coefficients == ["cHWB", "cWWW", "f"]
    assert renamed.model().config.poi_name == "cWWW"
    back = renamed.rename(
        modifiers={"cWWW": "cW", "terms": "smeft", "f": "fT0"}, samples={"ww": "WW"}
    )
    assert back == original
    halves = (
        original.prune(channels=["WZ_mT"]),
        original.prune(channels=sorted(set(original.channels) - {"WZ_mT"})),
    )
    joined = pyhf_eft.Workspace.combine(*halves, join="outer")
    assert (
        pyhf_eft.Workspace.sorted(joined)
        == original.sorted(original)
        == original.sorted(pyhf_eft.load(*halves))
    )


def test_patches_and_patchsets(tmp_path):
    stock = workspace([10], sample("sm", [9.0], modifier("normfactor", "mu")), poi="mu")

    def adding(name):
        value = modifier("eftscale", "eft", {name: 0.1})
        return [{"op": "add", "path": "/channels/0/samples/0/modifiers/-", "value": value}]

    metadata = {"description": "", "labels": ["n"], "references": {"hepdata": "ins1234567"}}
    patchset = {
        "metadata": {**metadata, "digests": {"sha256": pyhf.utils.digest(stock)}},
        "patches": [
            {"metadata": {"name": n, "values": [i]}, "patch": adding(n)} for i, n in enumerate("ab")
        ],
        "version": "1.0.0",
    }
    pyhf_eft.save(patchset, tmp_path / "set.json")
    expected = pyhf_eft.load(stock, patches=[adding("b")])
    assert expected.coefficients == ["b"]
    for patch in (
        f"{tmp_path}/set.json:b",
        (patchset, "b"),
        (pyhf.PatchSet(patchset), [1]),
        pyhf.PatchSet(patchset)["b"],
    ):
        assert pyhf_eft.load(stock, patches=[patch]) == expected
    assert pyhf_eft.PatchSet(patchset).apply(stock, "b") == expected
    assert "b" in pyhf_eft.load(stock).model(patches=[adding("b")]).config.parameters
    pyhf_eft.register()
    assert pyhf.PatchSet(patchset).apply(stock, "b") == expected
    for base, patch, message in [
        (stock, patchset, "has 2 patches; name one"),
        (stock, (patchset, "c"), "unknown patch"),
        (expected, (patchset, "a"), "digest verification failed"),
        (
            stock,
            [{"op": "remove", "path": "/channels/7"}],
            r"/0: the patch does not apply \(remove /channels/7",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            pyhf_eft.load(base, patches=[patch])


@pytest.mark.parametrize("names", [("e\u0301", "b"), ("e\u0301", "\u00e0")], ids=["NFD", "mixed"])
def test_a_digest_is_of_the_names_as_stored(tmp_path, names):
    stock = workspace([10], *(sample(name, [5.0]) for name in names))
    value = modifier("eftscale", "eft", {"c": 0.1})
    add = {"op": "add", "path": "/channels/0/samples/0/modifiers/-", "value": value}
    metadata = {"description": "", "labels": ["n"], "references": {"hepdata": "ins1234567"}}
    patchset = {
        "metadata": {**metadata, "digests": {"sha256": pyhf.utils.digest(stock)}},
        "patches": [{"metadata": {"name": "a", "values": [1]}, "patch": [add]}],
        "version": "1.0.0",
    }
    (tmp_path / "stock.json").write_text(json.dumps(stock))
    assert (
        pyhf_eft.load(tmp_path / "stock.json", patches=[patchset])
        == pyhf_eft.load(stock, patchset)
        == pyhf_eft.PatchSet(patchset).apply(stock, "a")
        == pyhf_eft.load(stock, [add])
    )


def test_gaussian_measurements_combine_as_independent():
    first = gaussian([1.0, 2.0], {"a": [1, 0], "a*b": [0, 1]}, correlation=[[1, 0.5], [0.5, 1]])
    data, model = inputs([first, gaussian([3.0], {"b^2": 2})])
    covariance = [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]
    expected = stats.multivariate_normal([0.5, 1.0, 8.0], covariance).logpdf([1, 2, 3])
    assert model.logpdf([0.5, 2.0], data)[0] == pytest.approx(expected)
    with pytest.raises(InputError, match="given twice"):
        pyhf_eft.load(first, first)
    with pytest.raises(InputError, match="cannot be combined"):
        pyhf_eft.load(first, counting([1], [1.0], {"c": 1}))
