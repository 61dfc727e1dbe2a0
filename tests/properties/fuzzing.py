"""Damage our own examples at random, and give them to the parsers that we wrote."""

import json
import random
import re
import warnings
from pathlib import Path

import yaml
from support import EXAMPLES, ROOT

import pyhf_eft
from pyhf_eft.builders.expressions import parse_expression
from pyhf_eft.importers.combine_card.text.formulas import parse_formula
from pyhf_eft.polynomial import parse_monomial

ODD_WORDS = [
    *("", "-", "0", "-0", "1", "-1", "1.0", "1e308", "1e-320", "1e999", "nan", "inf", "9" * 400),
    *("*", "**", "^", "/", "(", ")", "[", "]", "{", "}", "@0", "@9", "%", "#", ",", ";", ":", "="),
    *("\\", '"', "'", "\n", "\t", "\0", "²", "٣", "é", "−", "\u00a0", "[1,0]", "1/0", "0/1", ".*"),
]
ODD_VALUES = [
    None,
    True,
    0,
    -1,
    1.5,
    1e308,
    1e-320,
    10**400,
    "",
    "-",
    "x",
    "5%",
    [],
    [[]],
    {},
    [None],
]

CARD = """imax 2
kmax *
shapes * * FAKE
bin a b
observation 5 7
bin a a b b
process s t s t
process 0 1 0 1
rate 1 4 2.5 6
x lnN 1.1 - 0.9/1.2 -
y lnU 1.2 1.3 - -
g gmM - 0.3 - -
h gmN 3 - - - 2
n rateParam a t 1.5 [0,4]
p param 1.1 -0.1/+0.2
k extArg 2 [const]
m rateParam b t (2.5*@0/@1^2)*pow(1.1,@2)*@3 n,p,x,k
all group = x y
* autoMCStats 0 0 1
nuisance edit rename s b x z
nuisance edit add t * w lnN 1.05 addq
nuisance edit merge s a v y ifexists
nuisance edit split t b w u q 1.1 1.2
nuisance edit flip * * z p2n
nuisance edit changepdf u lnU
nuisance edit freeze n|q
"""
PAIRS = """observation 9
bin a a a a
process ggHH_kl_1_kt_1 ggHH_kl_2p45_kt_1 ggHH_kl_5_kt_1 b
process 0 -1 -2 1
rate 1 0.4 3 8
"""
TABLES = [
    "bin,low,high,cW,cW*cW\n1,0,5,8,16\n2,5,9,9,41\n3,9,11,7,80\n4,11,20,5,110\n",
    "Terms;;;;\nterm;a;b;c;d\nlin_cW;0,5;1;2;3\nquad_cW;1.500,0;2;3;4\n",
    "# cW cW^2\n1 2\n3 4\n5 6\n7 8\n",
    '"cW" "cW*cW" "note"\n"1" 1 2 new\n"2" 3 4 old\n"3" 5 6 old\n"4" 7 8 old\n',
    "pT,cW\n<50,1\n50-100,2\n100-2e2,3\n>200,4\n",
    "channel\tcW\nSR\t1\nSR\t2\nSR\t3\nSR\t4\n",
    "name,cW,bin 1,bin 2,error 1,error 2\nsm,0,10,5,1,1\nup,1,15,7,1,2\ndown,-1,11,5,1,1\n",
]


def damaged_text(text, rng):
    """A few words or lines are replaced, doubled or lost."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        parts = re.split(rng.choice([r"(\s+)", r"(\W)", r"(\n)"]), text)
        at = rng.randrange(len(parts))
        parts[at] = rng.choice([rng.choice(ODD_WORDS), rng.choice(parts), parts[at] * 2, ""])
        text = "".join(parts)
    return text


def damaged_document(document, rng):
    """A few values are replaced, doubled or lost."""
    document = json.loads(json.dumps(document))
    for _ in range(rng.choice([1, 1, 2, 4])):
        holder = document
        while holder:
            key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
            if isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.85:
                holder = holder[key]
                continue
            if rng.random() < 0.2:
                del holder[key]
            elif isinstance(holder[key], str) and rng.random() < 0.5:
                holder[key] = damaged_text(holder[key], rng)
            else:
                sibling = rng.choice(list(holder.values()) if isinstance(holder, dict) else holder)
                holder[key] = json.loads(json.dumps(rng.choice([*ODD_VALUES, sibling, sibling])))
            break
    return document


def written(text, folder, name):
    Path(folder, name).write_text(text, encoding="utf-8")
    return Path(folder, name)


def datacards(rng, folder):
    text = rng.choice([CARD, CARD, PAIRS, (EXAMPLES / "combine/card.txt").read_text()])
    cards = [written(damaged_text(text, rng), folder, "card.txt")]
    if rng.random() < 0.2:
        cards.append(written(text, folder, "whole.txt"))
    pyhf_eft.importers.combine(cards).model()


def formulas(rng, folder):
    if rng.random() < 0.5:
        parse_expression(damaged_text("(x - 3*y)^2 / sqrt(2) + 1e-3*z", rng))
    else:
        text = damaged_text("(2.5*@0/x[1]^-2)*TMath::Power(1.1,c/2)*sqrt(@0)*(1-0.5)", rng)
        parse_formula(text, ["a", "b", "c"])


def monomials(rng, folder):
    parse_monomial(damaged_text(rng.choice(["cW * cHW^2", "cHW²·cW", "c_1**3*cHq⁽³⁾"]), rng))


def tables(rng, folder):
    text = rng.choice(TABLES)
    path = written(damaged_text(text, rng), folder, rng.choice(["t.csv", "t.txt"]))
    if text.startswith("name"):
        pyhf_eft.build.derive(path)
    else:
        pyhf_eft.build.attach(EXAMPLES / "stock.json", "WW", path, units="events")


def _variable(name, values):
    return {"header": {"name": name}, "values": [{"value": value} for value in values]}


def hepdata(rng, folder):
    table, prediction = (
        yaml.safe_load((EXAMPLES / f"hepdata/{name}.yaml").read_text())
        for name in ("table", "prediction")
    )
    edges = table["independent_variables"][0]["values"]
    names = [f"$[{edge['low']},{edge['high']}]$" for edge in edges]
    pairs = [(a, b) for a in names for b in names]
    matrix = {
        "independent_variables": [_variable("bin", labels) for labels in zip(*pairs, strict=True)],
        "dependent_variables": [_variable("rho", [1 if a == b else 0.1 for a, b in pairs])],
    }
    breakdown = {
        "independent_variables": [_variable("source", ["MC stat", "JES", "Total"])],
        "dependent_variables": [_variable(name, ["1%", -0.02, 0.1]) for name in names],
    }
    for column in breakdown["dependent_variables"] if rng.random() < 0.5 else ():
        column["qualifiers"] = [{"name": "x", "value": column["header"]["name"]}]
        column["header"] = {"name": "shift", "units": "pb"}
    parts = [table, prediction, matrix, breakdown]
    which = rng.randrange(len(parts))
    parts[which] = damaged_document(parts[which], rng)
    options = {"correlation": ("stat", parts[2]), "breakdown": ("sys", parts[3])}
    if rng.random() < 0.7:
        options = {"breakdown": ("total", parts[3]), "uncorrelated": "MC*", "ignore": "Total"}
    if rng.random() < 0.5:
        options = {"correlation": ("stat", parts[2]), "correlated": "sys"}
    column = rng.choice([None, "all"])
    pyhf_eft.importers.hepdata(*parts[:2], column=column, **options).model()


def saved_results(rng, folder):
    path = rng.choice(sorted((ROOT / "tests/released").glob("*/*.result.json")))
    text = path.read_text(encoding="utf-8")
    is_text = rng.random() < 0.1
    text = (
        damaged_text(text, rng) if is_text else json.dumps(damaged_document(json.loads(text), rng))
    )
    found = pyhf_eft.load_result(written(text, folder, "r.json"))
    for result in found if isinstance(found, tuple) else [found]:
        str(result)
    pyhf_eft.export.latex(found, Path(folder, "t.tex"))
    pyhf_eft.export.csv(found, Path(folder, "t.csv"))


PARSERS = {f.__name__: f for f in (datacards, formulas, monomials, tables, hepdata, saved_results)}


def is_read(parser, seed, folder):
    """Whether one damaged input is accepted. Any error but an InputError comes out."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            PARSERS[parser](random.Random(seed), folder)
        except pyhf_eft.InputError:
            return False
    return True
