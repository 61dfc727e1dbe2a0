import gzip
import json
import os

import numpy as np
import pytest
import yaml
from support import EXAMPLES, gaussian

import pyhf_eft
from pyhf_eft import InputError
from pyhf_eft.workspace.storage import documents, files

SPEC = gaussian([1e-3, 2.0], {"c_φ": [1.0, 2e-5], "c_φ * λ": [0.5, 1.0]}, bins=["no", "2020-01-01"])
TEXT = json.dumps(SPEC, indent=1, ensure_ascii=False)
YAML = yaml.safe_dump(SPEC, allow_unicode=True).replace("0.001", "1e-3").replace("'", "")


@pytest.mark.parametrize("text", [TEXT, YAML], ids=["json", "yaml"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_files_as_people_save_them(tmp_path, text, encoding, newline, pack):
    path = tmp_path / "my données.dat"
    path.write_bytes(pack(text.replace("\n", newline).encode(encoding)))
    assert pyhf_eft.load(path) == SPEC


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (TEXT.encode()[:90], r"line \d+, column \d+.*truncated"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-20], "truncated"),
        (b'{"sm": [1, NaN]}', "/sm/1: NaN"),
        (b'{"sm": [1e999]}', "/sm/0: infinity"),
        (b'{"sm": [' + b"9" * 400 + b"]}", "/sm/0.*too large"),
        (b"sm: [.inf]", "/sm/0: infinity"),
        (b'{"terms": {"a": 1, "a": 2}}', "/terms: the key 'a' is given twice"),
        (b"terms:\n  a: 1\n  a: 2", "/terms: the key 'a' is given twice"),
        (b"[" * 100_000, "nested deeper"),
        (b"[" * 60 + b"]" * 60, "nested deeper"),
        (b"a: " + b"[" * 100_000, "nested deeper|nesting depth"),
        (b"a: &a [*a]", "not valid|nested"),
        (b"a: !!python/object/apply:os.getcwd []", "not valid"),
        ('{"é": 1}'.encode("latin-1"), "line 1.*UTF-8"),
        (b"just some words", "neither a pyhf workspace"),
        (b"[]", "this is a patch"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_bad_files(tmp_path, content, message):
    (tmp_path / "bad.json").write_bytes(content)
    with pytest.raises(InputError, match=rf"bad\.json: .*({message})"):
        pyhf_eft.load(tmp_path / "bad.json")


def test_size_limits(tmp_path, monkeypatch):
    lines = ["a0: &a0 [1, 2]"] + [f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}]" for i in range(1, 40)]
    (tmp_path / "aliases.yaml").write_text("\n".join(lines))
    with pytest.raises(InputError, match="aliases expand"):
        pyhf_eft.load(tmp_path / "aliases.yaml")
    monkeypatch.setattr("pyhf_eft.reading.MAX_BYTES", 2**20)
    (tmp_path / "big.gz").write_bytes(gzip.compress(b" " * 2**21))
    with pytest.raises(InputError, match="larger than the limit of 1 MiB"):
        pyhf_eft.load(tmp_path / "big.gz")
    monkeypatch.setattr(documents, "MAX_COPIES", 10_000)
    with pytest.raises(InputError, match="copies more than"):
        pyhf_eft.load(SPEC, patches=[[{"op": "copy", "from": "/sm", "path": "/sm/0"}] * 60])
    with pytest.raises(InputError, match="terms are above the limit"):
        pyhf_eft.load(gaussian([1], {f"c{i}": 1 for i in range(100_001)}))


def test_an_accent_is_the_same_however_it_is_stored():
    spec = gaussian([1.0], {"\u00e9": 1.0, "e\u0301^2": 1.0}, poi="e\u0301")
    assert pyhf_eft.load(spec).model().config.par_names == ["\u00e9"]
    with pytest.raises(InputError, match="given twice"):
        pyhf_eft.load(gaussian([1.0], {"\u00e9": 1.0, "e\u0301": 1.0}))


def test_yaml_merges_and_aliases(tmp_path):
    (tmp_path / "a.yaml").write_text("a: &x {p: 1, q: 2}\nb: {<<: *x, q: 3}")
    assert files.read(tmp_path / "a.yaml")["b"] == {"p": 1, "q": 3}


def test_yaml_has_the_core_schema_of_version_1_2(tmp_path):
    text = "%YAML 1.2\n---\n[0x1F, 0o17, 017, .5e3, 0_60, 0b11, 1:30, on, =, &a 1, *a, &a [2], *a]"
    (tmp_path / "a.yaml").write_text(text)
    expected = [31, 15, 17, 500, "0_60", "0b11", "1:30", "on", "=", 1, 1, [2], [2]]
    assert files.read(tmp_path / "a.yaml") == expected


def test_saving_is_atomic_and_round_trips(tmp_path, monkeypatch):
    for name in ("out.json", "out.json.gz"):
        pyhf_eft.save(SPEC, tmp_path / name)
        assert pyhf_eft.load(tmp_path / name) == SPEC

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        pyhf_eft.save({"other": 1}, tmp_path / "out.json")
    assert pyhf_eft.load(tmp_path / "out.json") == SPEC
    assert len(list(tmp_path.iterdir())) == 2


def damaged(document, rng):
    """A copy with one value replaced by another kind, or removed."""
    document = json.loads(json.dumps(document))
    node = document
    while True:
        key = rng.choice(list(node)) if isinstance(node, dict) else rng.integers(len(node))
        if not (isinstance(node[key], dict | list) and node[key] and rng.random() < 0.85):
            break
        node = node[key]
    junk = [None, "x", "", -1, 0, True, [], {}, [[1.0]], [1.0] * 3, {"a": 1}, "cW", "lumi"]
    if rng.random() < 0.2:
        del node[key]
    else:
        node[key] = junk[rng.integers(len(junk))]
    return document


@pytest.mark.filterwarnings("ignore::pyhf_eft.InputWarning")
@pytest.mark.parametrize("name", ["diboson.json", "paper_linear_by_quadratic.json"])
def test_damaged_documents_load_or_get_an_input_error(name):
    rng, original, refused = np.random.default_rng(0), files.read(EXAMPLES / name), 0
    for _ in range(300):
        try:
            pyhf_eft.inspect(pyhf_eft.load(damaged(original, rng)).model())
        except InputError:
            refused += 1
    assert 150 < refused < 300


def test_every_truncation_of_json_is_refused(tmp_path):
    content = TEXT.encode()
    for size in range(0, len(content), 3):
        (tmp_path / "cut.json").write_bytes(content[:size])
        with pytest.raises(InputError, match=r"cut\.json"):
            pyhf_eft.load(tmp_path / "cut.json")
