import json

import numpy as np
import pytest
import yaml
from click.testing import CliRunner
from scipy import optimize
from support import notes, shared

import pyhf_eft
from pyhf_eft import InputError, importers
from pyhf_eft.cli import main

CARD = """\
data_path: ./data
use_quad: True
use_t0: False
use_theory_covmat: False
datasets:
  - {name: A, order: NLO_QCD}
  - {name: B}
coefficients:
  Oa: {min: -1, max: 1}
  Ob: {min: -1, max: 1}
"""


@pytest.fixture
def card(tmp_path):
    """Writes the runcard, with text replaced or appended, beside two data sets."""
    (tmp_path / "data").mkdir()
    errors = {"sys_names": ["LUMI"], "sys_type": ["MULT"]}
    documents = {
        "A.yaml": {
            "data_central": [10, 20],
            "statistical_error": [1, 2],
            "systematics": [[1, 2]],
            **errors,
        },
        "B.yaml": {"data_central": 5, "statistical_error": 1, "systematics": [0.5], **errors},
        "A.json": {
            "best_sm": [12, 18],
            "scales": [100, 900],
            "theory_cov_current": [[1, 0], [0, 1]],
            "theory_cov_aggressive": [[0.25, 0], [0, 0.25]],
            "LO": {"SM": [1, 1], "Oa": [7, 7]},
            "NLO_QCD": {"SM": [6, 6], "Oa": [1, 2], "Ob": [3, 0], "Ob*Oa": [4, 4], "Oc": [9, 9]},
        },
        "B.json": {
            "best_sm": [4],
            "scales": [200],
            "theory_cov": [[2]],
            "LO": {"SM": [4], "Ob": [5], "Ob*Ob": [6]},
        },
    }
    for name, document in documents.items():
        pyhf_eft.save(document, tmp_path / "data" / name)

    def write(*changes, more=""):
        text = CARD
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "card.yaml").write_text(text + more)
        return tmp_path / "card.yaml"

    return write


OB = "Ob: {min: -1, max: 1}"


def test_orders_shared_systematics_and_switches(card):
    result = importers.smefit_runcard(card())
    assert result["terms"] == {
        "Oa": [1, 2, 0],
        "Ob": [3, 0, 5],
        "Oa*Ob": [4, 4, 0],
        "Ob*Ob": [0, 0, 6],
    }
    assert result["covariance"] == [[2, 2, 0.5], [2, 8, 1], [0.5, 1, 1.25]]
    assert "parameters" not in result
    changes = ["t0: False", "t0: yes", "covmat: False", "covmat: on", "quad: True", "quad: no"]
    result = importers.smefit_runcard(card(*changes, "QCD}", "QCD, theory_cov: aggressive}"))
    lumi = np.array([1.2, 1.8, 0.4])
    assert result.covariance == pytest.approx(np.diag([1.25, 4.25, 3]) + np.outer(lumi, lumi))
    assert list(result["terms"]) == ["Oa", "Ob"]


def test_relations(card):
    uv = "Ob: {constrain: [{Oa: 2}, {g: [-1, 2], Oa: 3}]}\n  g: {}"
    result = importers.smefit_runcard(card(OB, uv, "quad: True", "quad: False"))
    assert result["terms"] == {"Oa": [7, 2, 10], "Oa*g*g": [-9, 0, -15]}
    with notes("fixed values of Ob are part of 'sm'"):
        result = importers.smefit_runcard(card(OB, "Ob: {constrain: True, value: 0.5}"))
    assert (result["sm"], result["terms"]) == ([13.5, 18, 8], {"Oa": [3, 4, 0]})


def test_cutoff_prescription_and_rotation(card, tmp_path):
    result = importers.smefit_runcard(card(more="cutoff_scale: 900"))
    assert (result["bins"], result["covariance"]) == (["A[0]", "B[0]"], [[2, 0.5], [0.5, 1.25]])
    result = importers.smefit_runcard(card(more="use_multiplicative_prescription: True"))
    assert result["terms"]["Oa"] == [2, 6, 0]
    rotation = {"xpars": ["Oa", "Ob"], "ypars": ["u", "v"], "matrix": [[1, 2], [0, 1]]}
    pyhf_eft.save(rotation, tmp_path / "rot.json")
    result = importers.smefit_runcard(card("Oa:", "u:", OB, "", more="rot_to_fit_basis: rot.json"))
    assert result["terms"] == {"u": [7, 2, 10], "u*u": [8, 8, 24]}


@pytest.mark.parametrize(
    ("changes", "more", "message"),
    [
        ((), "rge: {init_scale: 5000}", "line 11: /rge: the running"),
        ((), "external_chi2: {Fit: {path: x.py}}", "line 11: /external_chi2: an external"),
        ((), "cutof_scale: 5", "line 11: .*did you mean 'cutoff_scale'"),
        ((), "order: NLO_QCD", "line 11: .*call it 'default_order'"),
        (("use_t0: False\n", ""), "", "'use_t0' is a required"),
        (("t0: False", "t0: maybe"), "", "line 3: .*neither True nor False"),
        (("name: B", "name: A"), "", "line 7: .*given twice"),
        (("name: B", "name: C"), "", "line 7: .*--skip C"),
        (("name: B", "name: B, ordre: LO"), "", "line 7: .*did you mean 'order'"),
        (("./data", "/nowhere"), "", "line 1: .*--data"),
        (("Ob:", "OB:"), "", "line 10: .*did you mean 'Ob'"),
        ((OB, "Ob: {is_mass: True}"), "", "line 10: .*is_mass"),
        ((OB, "Ob: {value: 1}"), "", "line 10: .*needs both"),
        ((OB, "Ob: {constrain: {Oa: [1, -2]}}"), "", "line 10: .*power -2 of Oa"),
        ((OB, "Ob: {constrain: {Oz: 1}}"), "", "line 10: .*unknown coefficient 'Oz'"),
        ((OB, "Ob: {constrain: {Ob: 1}}"), "", "line 10: .*in a circle"),
    ],
)
def test_refusals_name_file_line_and_cause(card, changes, more, message):
    with pytest.raises(InputError, match=rf"card\.yaml: .*{message}"):
        importers.smefit_runcard(card(*changes, more=more))


def test_command(card):
    start = ["import", "smefit", "--runcard", str(card())]
    result = CliRunner().invoke(main, [*start, "--skip", "B", "--t0", "--linear"])
    assert json.loads(result.stdout)["terms"] == {"Oa": [1, 2], "Ob": [3, 0]}
    assert "without B; quadratic; no theory covariance; t0" in result.stderr
    for wrong in (["--order", "LO"], ["--skip", "Z"]):
        assert CliRunner().invoke(main, start + wrong).exit_code == 2


def chi2(measurement, values):
    model = measurement.model()
    pars = [values.get(name, 0.0) for name in model.config.par_order]
    left = np.array(measurement["observed"]) - model.expected_data(pars)
    return left @ np.linalg.solve(measurement.covariance, left)


def linear_fit(measurement, names):
    design = np.array([measurement["terms"][name] for name in names])
    weighted = np.linalg.solve(measurement.covariance, design.T).T
    covariance = np.linalg.inv(weighted @ design.T)
    best = covariance @ weighted @ np.subtract(measurement["observed"], measurement["sm"])
    return dict(zip(names, best, strict=True)), np.sqrt(covariance.diagonal())


def stored_fit(name):
    folder = shared("data/smefit_reference")
    stored = json.loads((folder / "results_summary.json").read_text())[name]
    return importers.smefit_runcard(folder / f"{name}.yaml"), stored


@pytest.mark.parametrize("name", ["glob", "indiv", "indiv_with_constraints"])
def test_stored_analytic_fits(name):
    measurement, stored = stored_fit(f"analytic_fit_{name}")
    names = sorted(stored["best_fit_point"])
    assert measurement.coefficients == names
    for group in [names] if name == "glob" else [[one] for one in names]:
        best, errors = linear_fit(measurement, group)
        assert best == pytest.approx({c: stored["best_fit_point"][c] for c in group}, rel=1e-6)
        # SMEFiT's widths come from 10,000 samples, which gives them an error of 0.7%.
        assert errors == pytest.approx([stored["sample_std"][c] for c in group], rel=0.028)
        top = stored["max_loglikelihood"]
        top = top if name == "glob" else top[group[0]]
        assert chi2(measurement, best) == pytest.approx(-2 * top, rel=1e-6)


def test_stored_quadratic_fits():
    """The sampler's best point lies near a minimum, and has our χ²."""
    measurement, stored = stored_fit("ultranest_fit_indiv_quad")
    for name, value in stored["best_fit_point"].items():
        theirs = -2 * stored["max_loglikelihood"][name]
        assert chi2(measurement, {name: value}) == pytest.approx(theirs, rel=1e-5)
        found = optimize.minimize(lambda x, c=name: chi2(measurement, {c: x[0]}), [value])
        assert found.fun == pytest.approx(theirs, abs=1e-3)


def test_stored_scan():
    folder = shared("data/smefit_reference")
    measurement = importers.smefit_runcard(folder / "scan_wc.yaml")
    for name, scan in json.loads((folder / "chi2_scan.json").read_text()).items():
        ours = [chi2(measurement, {name: x}) for x in scan["x"]]
        assert ours == pytest.approx(scan["0"], rel=1e-5)  # stored in single precision


@pytest.mark.parametrize(
    ("runcard", "case"),
    [("A_LHC_NLO_LIN_GLOB", "smefit_global_linear"), ("NS_LHC_NLO_QUAD_GLOB", "smefit_global")],
)
def test_global_fits(runcard, case):
    folder = shared("data/smefit_global")
    result = importers.smefit_runcard(
        folder / f"{runcard}.yaml",
        data=folder / "commondata",
        theory=folder / "theory",
        skip=["LEP_alphaEW"],
    )
    expected = pyhf_eft.load(shared(f"cases/{case}.json.gz"))
    assert all(result[key] == expected[key] for key in ("bins", "observed", "sm"))
    np.testing.assert_allclose(result.covariance, expected.covariance, rtol=1e-12)
    assert result.terms.keys() == {m for m, values in expected.terms.items() if values.any()}
    for monomial, values in result.terms.items():
        np.testing.assert_allclose(values, expected.terms[monomial], rtol=1e-12)
    assert chi2(result, {}) == pytest.approx(481.30, abs=0.005)
    if case.endswith("linear"):
        printed = yaml.safe_load(shared(f"reference/{case}.json").read_text())
        best, errors = linear_fit(result, list(printed))
        ours = np.column_stack([list(best.values()), errors])
        assert ours == pytest.approx(np.array(list(printed.values())), abs=5.01e-4)


def test_the_runcard_of_a_uv_model(card):
    more = (
        "uv_couplings: True\nModel name: S1\nUV Collection: Granada\nUV model: 5\nfloat64: True\n"
    )
    assert importers.smefit_runcard(card(more=more)) == importers.smefit_runcard(card())
    with pytest.raises(InputError, match="renamed Opd to OpBox"):
        importers.smefit_runcard(card(OB, f"{OB}\n  Opd: {{constrain: [{{Oa: 2}}]}}", more=more))
