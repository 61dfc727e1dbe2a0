"""The templates of TopEFT and of Higgs pair production add up to the squared amplitude."""

import itertools

import numpy as np
import pytest
import support
from datacards import write_histograms
from scipy import optimize, special
from support import notes

import pyhf_eft
from pyhf_eft import InputError, InputWarning
from pyhf_eft.importers import combine

FUSION = [(0, 1), (1, 1), (2.45, 1), (5, 1)]
BOSONS = [(1, 1, 1), (1, 1, 0), (1, 1, 2), (1, 0, 1), (1, 2, 1), (1.5, 1, 1), (-0.5, 1, 1)]
AMPLITUDES = np.random.default_rng(0).normal(0, 1, (5, 3))


def card(folder, templates, more=""):
    tilt, count = np.array([0.9, 1.0, 1.2]), len(templates)
    varied = {f"{p}_tiltUp": y * tilt for p, y in templates.items()}
    varied |= {f"{p}_tiltDown": y / tilt for p, y in templates.items()}
    write_histograms(folder / "h.root", templates | varied | {"data_obs": np.full(3, 12.0)})
    (folder / "card.txt").write_text(
        "shapes * * h.root $PROCESS $PROCESS_$SYSTEMATIC\nobservation -1\n"
        f"bin{' SR' * count}\nprocess {' '.join(templates)}\nprocess{' 0' * (count - 1)} 1\n"
        f"rate{' -1' * count}\ntilt shape{' 1' * count}\n{more}"
    )
    return folder / "card.txt", tilt


def yields_at(model, values):
    pars = np.array(model.config.suggested_init())
    for name, value in values.items():
        pars[model.config.par_slice(name)] = value
    return model.expected_actualdata(pars)


def test_each_topeft_process_has_its_own_operators(tmp_path):
    amplitudes = {
        "ttH": {"": AMPLITUDES[0], "ctG": AMPLITUDES[1], "ctp": AMPLITUDES[2]},
        "tllq": {"": AMPLITUDES[3], "ctp": AMPLITUDES[4]},
    }
    templates = {}
    for process, own in amplitudes.items():
        sm, names = own[""], list(own)[1:]
        templates[f"{process}_sm"] = sm**2
        for x in names:
            templates |= {
                f"{process}_lin_{x}": (sm + own[x]) ** 2,
                f"{process}_quad_{x}": own[x] ** 2,
            }
        for x, y in itertools.combinations(names, 2):
            templates[f"{process}_quad_mixed_{y}_{x}"] = (sm + own[x] + own[y]) ** 2
    path, tilt = card(tmp_path, templates | {"fakes_sm": np.full(3, 7.0)})
    with notes("as TopEFT writes"):
        model = combine(path).model()
    c = {"": 1.0, "ctG": -1.7, "ctp": 2.2}
    expected = 7 + sum(sum(c[x] * own[x] for x in own) ** 2 for own in amplitudes.values())
    assert yields_at(model, {"ctG": -1.7, "ctp": 2.2, "tilt": 1}) == pytest.approx(expected * tilt)


def fusion(kl, kt):
    return (kt * kt * AMPLITUDES[0] + kt * kl * AMPLITUDES[1]) ** 2


def bosons(cv, c2v, kl):
    return (np.array([cv * kl, cv * cv, c2v]) @ AMPLITUDES[2:]) ** 2


def spelt(form, point):
    return form.format(*(f"{x:g}".replace(".", "p").replace("-", "m") for x in point))


def pairs(fusion_points, boson_points):
    templates = {spelt("ggHH_kl_{}_kt_{}_hbbhgg", p): fusion(*p) for p in fusion_points}
    templates |= {spelt("qqHH_CV_{}_C2V_{}_kl_{}", p): bosons(*p) for p in boson_points}
    return templates | {"bkg": np.full(3, 7.0)}


@pytest.mark.parametrize("points", [(FUSION, BOSONS), (FUSION[1:], BOSONS[:-1])])
def test_the_higgs_pair_basis(tmp_path, points):
    path, tilt = card(tmp_path, pairs(*points))
    with pytest.warns(InputWarning, match="Branching ratios and single-Higgs rates are not scaled"):
        model = combine(path).model()
    assert model.config.poi_name == "dkl"
    for kl, kt, cv, c2v in [(1, 1, 1, 1), *np.random.default_rng(1).uniform(-3, 3, (3, 4))]:
        values = {"dkl": kl - 1, "dkt": kt - 1, "dCV": cv - 1, "dC2V": c2v - 1, "tilt": -1}
        expected = fusion(kl, kt) + bosons(cv, c2v, kl) + 7
        assert yields_at(model, values) == pytest.approx(expected / tilt)


@pytest.mark.filterwarnings("ignore:.*HH templates are read")
def test_the_monte_carlo_error_of_a_template_scales_with_its_weight(tmp_path):
    """With three templates at κt = 1, the weights are Lagrange's polynomials in κλ."""
    templates = {name: 10 * values for name, values in pairs(FUSION[1:], []).items()}
    path = card(tmp_path, templates | {"bkg": np.full(3, 7.0)}, "* autoMCStats 0")[0]
    workspace = combine(path, freeze="tilt")
    nodes, yields = [1, 2.45, 5], np.array(list(templates.values())[:3])
    samples = [s for s in workspace["channels"][0]["samples"] if "offset" not in s["name"]]
    assert {m["type"] for s in samples for m in s["modifiers"]} >= {"binerror"}
    errors = np.array(
        [
            sum(np.array(m["data"]) for m in s["modifiers"] if m["type"] == "binerror")
            for s in samples
        ]
    )

    def deviance(kl):
        weights = [np.prod([(kl - b) / (a - b) for b in nodes if b != a]) for a in nodes]
        means, sigmas = weights @ yields + 7, np.linalg.norm([*weights, 1] * errors.T, axis=1)
        return sum(
            optimize.minimize_scalar(
                lambda x, m=m, s=s: 2 * special.kl_div(12, x) + ((x - m) / s) ** 2,
                bounds=(0.1, 500),
            ).fun
            for m, s in zip(means, sigmas, strict=True)
        )

    model = workspace.model()
    q = [
        pyhf_eft.test_point(workspace.data(model), model, {"dkl": x}, method="wilks").q
        for x in (0.0, 2.5)
    ]
    assert q[1] - q[0] == pytest.approx(deviance(3.5) - deviance(1.0), abs=1e-4)


def test_too_few_higgs_pair_templates(tmp_path):
    with pytest.raises(InputError, match="the qqHH templates do not determine its 6 terms"):
        combine(card(tmp_path, pairs(FUSION, BOSONS[:3]))[0])
    with pytest.warns(InputWarning) as told:
        combine(card(tmp_path, pairs(FUSION, BOSONS[:1]))[0])
    assert "no coefficient scales qqHH_CV_1_C2V_1_kl_1" in str(told[0].message)


@pytest.mark.filterwarnings("ignore:.*HH templates are read")
def test_the_public_higgs_pair_card():
    model = combine(support.shared("data/cards/hh/datacard.txt")).model()
    assert set(model.config.coefficients) == {"dkl", "dkt", "dCV", "dC2V"}
    # All templates have the rate 0.1, so the parabola in κλ through those of ggHH is flat. Those of
    # qqHH fit no amplitude, and so count by least squares.
    cv, c2v, kl = np.transpose([*BOSONS[:-1], (0.5, 1, 1), (1, 1, 5)])
    parts = np.array([cv * kl, cv * cv, c2v])
    products = np.transpose([a * b for a, b in itertools.combinations_with_replacement(parts, 2)])
    fitted = products[-1] @ np.linalg.lstsq(products[:-1], np.full(7, 0.1), rcond=None)[0]
    assert yields_at(model, {"dkl": 4.0})[0] == pytest.approx(14.3 + 11.3 + 0.1 + fitted)
