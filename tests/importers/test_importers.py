import json

import numpy as np
import pytest
import yaml
from support import SHARED, inputs, notes, reference, sample, shared, smefit_pair, workspace

import pyhf_eft
from pyhf_eft import InputError, InputWarning, importers

DATA = {
    "dataset_name": "two",
    "num_data": 2,
    "num_sys": 3,
    "data_central": [10.0, 20.0],
    "statistical_error": [1.0, 2.0],
    "systematics": [[0.3, 0.4], [0.5, 0.6], [0.1, 0.2]],
    "sys_names": ["UNCORR", "CORR", "LUMI"],
}
THEORY = {
    "best_sm": [9.0, 21.0],
    "theory_cov_current": [[1.0, 0.5], [0.5, 1.0]],
    "LO": {"SM": [8.0, 19.0], "Oa": [1.0, 2.0], "Ob*Oa": [3.0, 4.0]},
    "NLO_QCD": {"SM": [9.0, 21.0], "Oa": [1.5, 2.5]},
}
ONE = (
    {
        "dataset_name": "one",
        "data_central": 5,
        "statistical_error": 1,
        "systematics": [0.7],
        "sys_names": "LUMI",
    },
    {"best_sm": [4.0], "LO": {"SM": [4.0], "Oa*Ob": [6.0]}},
)
SCALING = {
    "bin_labels": ["x", "y", "z"],
    "terms": [[["cw"], [0.1, 0.2, 0.3], [0, 0, 0]], [["cw", "cw"], [1, 2, 3], [0, 0, 0]]],
}
MEASURED = {
    "bin_labels": ["z", "x"],
    "bf": [33.0, 9.0],
    "sm": [30.0, 10.0],
    "cov": [[9.0, 0.0], [0.0, 1.0]],
}
EFT2OBS = {
    "CMS_wgamma.json": "SMP_20_005",
    "CMS_singlet.json": "I1744604",
    "CMS_ttbar.json": "I1663958",
    "ATLAS_WW.yaml": "I1734263",
    "ATLAS_Zjj.yaml": "I1803608",
}


def test_smefit_by_hand():
    result = importers.smefit([(DATA, THEORY), ONE])
    expected = [
        [1 + 0.09 + 0.25 + 0.01, 0.3 + 0.02, 0.07],
        [0.32, 4 + 0.16 + 0.36 + 0.04, 0.14],
        [0.07, 0.14, 1.49],
    ]
    assert result.covariance == pytest.approx(np.array(expected))
    assert (result["sm"], result["terms"]) == ([9, 21, 4], {"Oa": [1, 2, 0], "Oa*Ob": [3, 4, 6]})
    other = importers.smefit([(DATA, THEORY)], order="NLO_QCD", theory_covariance="current")
    assert other.covariance == pytest.approx(
        np.array(expected)[:2, :2] + THEORY["theory_cov_current"]
    )
    assert other["terms"] == {"Oa": [1.5, 2.5]}


def test_eft2obs_matches_labels_and_tells_ratios_from_absolute_values():
    absolute = importers.eft2obs(SCALING, MEASURED)
    ratios = importers.eft2obs(
        [SCALING], {**MEASURED, "bf": [1.1, 0.9], "cov": [[0.01, 0], [0, 0.01]]}
    )
    assert (absolute["terms"]["cw*cw"], ratios["terms"]["cw*cw"]) == ([90, 10], [3, 1])
    ours = importers.eft2obs(
        SCALING, {"bins": ["z", "x"], "observed": [33, 9], "sm": [30, 10], "errors": [3, 1]}
    )
    sets = [np.array(pyhf_eft.interval(*inputs(one)).intervals) for one in (absolute, ratios, ours)]
    assert sets[1] == pytest.approx(sets[0], abs=1e-5) == sets[2]
    terms = importers.eft2obs_terms(SCALING, {"SR": ["y", "x"]})
    _, model = inputs(
        pyhf_eft.build.attach(workspace([1, 1], sample("s", [10.0, 10.0])), "s", terms)
    )
    assert model.expected_actualdata([1.0]) == pytest.approx([32, 21])


def test_t0_scales_only_the_multiplicative_systematics():
    pair = {**DATA, "sys_type": ["ADD", "MULT", "ADD"]}, THEORY
    scaled = {**DATA, "systematics": [[0.3, 0.4], [0.5 * 0.9, 0.6 * 1.05], [0.1, 0.2]]}
    assert importers.smefit([pair], t0=True).covariance == pytest.approx(
        importers.smefit([(scaled, THEORY)]).covariance
    )
    assert importers.smefit([pair]) == importers.smefit([pair], t0=True)
    assert importers.smefit([pair], t0=False).covariance == pytest.approx(
        importers.smefit([(DATA, THEORY)]).covariance
    )


def linear_fit(measurement, names):
    terms = np.array([measurement["terms"][name] for name in names])
    weighted = np.linalg.solve(measurement.covariance, terms.T).T
    residuals = np.subtract(measurement["observed"], measurement["sm"])
    return np.linalg.solve(weighted @ terms.T, weighted @ residuals)


def test_t0_gives_the_stored_fit_of_smefit():
    folder = shared("data/smefit_reference")
    pairs = [
        (folder / f"test_commondata/{name}.yaml", folder / f"test_theory/{name}.json")
        for name in ("ATLAS_ZH_Hbb_13TeV", "CMS_ggF_aa_13TeV")
    ]
    stored = json.loads((folder / "results_summary.json").read_text())["analytic_fit_glob"]
    result = importers.smefit(pairs, order="NLO_QCD", theory_covariance="current", t0=True)
    best = stored["best_fit_point"]
    assert linear_fit(result, best) == pytest.approx(list(best.values()))


@pytest.mark.parametrize(
    ("name", "variances"),
    [
        ("CEPC_bb_240GeV", [0.00010275776316081824**2]),
        ("HLLHC_HH_bbaa_14TeV_low_high_mass", [13.7956**2, 10.372**2]),
    ],
)
def test_smefit_sets_with_loose_counts_of_systematics(name, variances):
    folder = shared("data/smefit_global/refused")
    pair = folder / f"commondata/{name}.yaml", folder / f"theory/{name}.json"
    assert importers.smefit([pair], t0=True).covariance == pytest.approx(np.diag(variances))


def test_a_smefit_set_beyond_double_precision_says_what_is_lost():
    folder, name = shared("data/smefit_global/refused"), "FCCee_161_ww_leptonic_optim_obs"
    pair = folder / f"commondata/{name}.yaml", folder / f"theory/{name}.json"
    with pytest.warns(InputWarning):
        notes = importers.smefit([pair]).model().notes
    assert ("singular" in notes[0], "much too wide" in notes[1]) == (True, True)


EDGES = [[0, 50], [50, 80], [80, 200]]
BARE = {**SCALING, "bin_labels": [], "bin_edges": EDGES, "nbins": 3}
LEGACY = {
    "bins": [[[0.1 * i, 0.0, "cw"], [i, 0.0, "cw", "cw"]] for i in (1, 2, 3)],
    "edges": EDGES,
    "bin_labels": [],
}
RATIOS = {"bin_labels": ["a", "b", "c"], "bf": [1.1, 1.0, 0.9], "cov": np.diag([1, 2, 3])}


@pytest.mark.parametrize("scaling", [BARE, LEGACY], ids=["default", "legacy"])
def test_eft2obs_without_labels(scaling):
    with pytest.warns(InputWarning, match="by position.*0-50, 50-80, 80-200"):
        result = importers.eft2obs(scaling, RATIOS)
    assert result["terms"] == {"cw": pytest.approx([0.1, 0.2, 0.3]), "cw*cw": [1, 2, 3]}
    for measured in (
        {**MEASURED, "bin_edges": [EDGES[2], EDGES[0]]},
        {**MEASURED, "bin_labels": ["80-200", "0-50"]},
    ):
        result = importers.eft2obs(scaling, measured)
        assert result["terms"]["cw*cw"] == [90, 10]
        assert result["description"].endswith("bins matched by edges")
    assert importers.eft2obs_terms(scaling, ["50-80"])["terms"]["cw*cw"] == [2]
    for bins, expected in ((None, [1, 2, 3]), (["2", "0"], [3, 1])):
        with pytest.warns(InputWarning, match="by position"):
            assert importers.eft2obs_terms(scaling, bins)["terms"]["cw*cw"] == expected


def test_measured_bins_without_a_scaling():
    measured = {**RATIOS, "bin_labels": ["z", "w", "x"]}
    with notes("are left out: w"):
        dropped = importers.eft2obs(SCALING, measured, unmatched="drop")
    assert (dropped["observed"], dropped["covariance"]) == ([1.1, 0.9], [[1, 0], [0, 3]])
    with notes("stay as in the SM: w"):
        kept = importers.eft2obs(SCALING, measured, unmatched="sm")
    assert (dropped["terms"]["cw*cw"], kept["terms"]["cw*cw"]) == ([3, 1], [3, 0, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: importers.smefit([(THEORY, DATA)]), "'data_central' is a required"),
        (lambda: importers.smefit([(DATA, THEORY)], order="NLO"), "did you mean"),
        (lambda: importers.smefit([(DATA, THEORY)] * 2), "given 2 times"),
        (lambda: importers.smefit([(DATA, ONE[1])]), "theory: /LO.*1 values for 2 bins"),
        (
            lambda: importers.smefit([({**DATA, "systematics": [[1, 2, 3]] * 2}, THEORY)]),
            "2 x 3 values where 3 x 2",
        ),
        (
            lambda: importers.smefit([({**DATA, "statistical_error": ["a", 1]}, THEORY)]),
            "numbers are needed",
        ),
        (lambda: importers.smefit([ONE], theory_covariance="current"), "unknown theory covariance"),
        (
            lambda: importers.eft2obs(SCALING, {**MEASURED, "bin_labels": ["z", "xx"]}),
            "did you mean 'x'",
        ),
        (
            lambda: importers.eft2obs(SCALING, {**MEASURED, "bf": [1.1, 0.9], "sm": [1.2, 0.8]}),
            "cannot tell",
        ),
        (lambda: importers.eft2obs([SCALING, SCALING], MEASURED), "earlier scaling file"),
        (lambda: importers.eft2obs(BARE, MEASURED), "2 bins cannot be matched with 3 scalings"),
        (lambda: importers.eft2obs_terms([BARE, BARE], None), "several scaling files"),
        (lambda: importers.eft2obs_terms([BARE, BARE], ["0-50"]), "2 scalings fit the bin"),
        (lambda: importers.eft2obs_terms(SCALING, ["x", "w"]), "--unmatched sm"),
        (lambda: importers.eft2obs(SCALING, RATIOS, unmatched="sm"), "nor has any other"),
        (lambda: importers.smefit([(DATA, THEORY)], t0=True), "t0 needs ADD or MULT"),
    ],
)
def test_bad_files(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_every_published_smefit_set():
    names = [path.stem for path in sorted(shared("data/smefit/theory").glob("*.json"))]
    combined = importers.smefit([smefit_pair(name) for name in names], theory_covariance="current")
    observed = [yaml.safe_load(smefit_pair(name)[0].read_bytes())["data_central"] for name in names]
    assert combined["observed"] == np.hstack(observed).tolist()
    first = [
        combined["bins"].index(f"ATLAS_W{x}[0]") for x in ("W_13TeV_2016_memu", "Z_13TeV_2016_mTWZ")
    ]
    assert combined.covariance[first[0], first[1]] > 0, "they share the luminosity"
    for name, case in {row["smefit"]: row["file"] for row in reference("gaussian")}.items():
        ours, expected = (
            importers.smefit([smefit_pair(name)], t0=False),
            pyhf_eft.load(shared(f"cases/{case}")),
        )
        assert ours.covariance == pytest.approx(expected.covariance, rel=1e-6)
        assert all(
            ours.terms[m] == pytest.approx(values, rel=1e-6) for m, values in expected.terms.items()
        )
        assert ours["sm"] == pytest.approx(expected["sm"])


@pytest.mark.parametrize(("name", "pattern"), EFT2OBS.items())
def test_every_published_eft2obs_measurement(name, pattern):
    scalings = sorted(shared("data/eft2obs/scalings").glob(f"*{pattern}*"))
    path = SHARED / "data/eft2obs/measurements" / name
    result = importers.eft2obs(scalings, path)
    assert ("absolute" in result["description"]) == name.startswith("ATLAS")
    raw = json.loads(scalings[-1].read_text())
    (coefficient,), values, _ = raw["terms"][0]
    index = result["bins"].index(raw["bin_labels"][1])
    assert result["terms"][coefficient][index] == pytest.approx(values[1] * result["sm"][index])
    if name.startswith("ATLAS"):
        parsed = importers.eft2obs(scalings, path.with_stem(f"{path.stem}_parsed"))
        first, second = (
            pyhf_eft.interval(*inputs(one), poi="cw").intervals for one in (result, parsed)
        )
        assert np.array(first) == pytest.approx(np.array(second), abs=1e-5)
