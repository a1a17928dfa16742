"""What users of earlier releases have stored or programmed still works. See `samples.py`."""

import json
import pickle
import sqlite3
import zipfile
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest
import torch
from typer.testing import CliRunner

import torchquad_sym as tqs
from torchquad_sym import nn
from torchquad_sym.cli.main import app

ARCHIVES = {path.stem: zipfile.Path(path) for path in sorted(Path(__file__).parent.glob("*.zip"))}
RECORDS = {name: json.loads((root / "record.json").read_text()) for name, root in ARCHIVES.items()}
STORES = [
    (release, name.removesuffix(".sqlite"))
    for release, record in RECORDS.items()
    for name in record["files"]
    if name.endswith(".sqlite")
]
every_release = pytest.mark.parametrize("release", list(RECORDS))


@pytest.fixture(scope="module")
def samples():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parent)
        import samples
    return samples


@pytest.fixture
def unpack(tmp_path):
    def unpack(release, name):
        (tmp_path / name).write_bytes((ARCHIVES[release] / name).read_bytes())
        return tmp_path / name

    return unpack


@every_release
def test_files_and_stores_open_with_every_digit_and_claim(samples, unpack, release):
    for name, expected in RECORDS[release]["files"].items():
        found = [samples.facts(rule) for rule in tqs.load(unpack(release, name))]
        if name.endswith(".compact"):  # it holds no weights, so they are solved for
            rows = np.array(found[0]["rows"], float), np.array(expected[0]["rows"], float)
            np.testing.assert_allclose(*rows, atol=1e-15, rtol=0)
            found[0]["rows"] = expected[0]["rows"]
        assert found == expected, name


@every_release
def test_the_command_line_opens_them(samples, unpack, release):
    path = unpack(release, "several.npz")
    words = ["export", str(path), "-o", str(path.with_suffix(".json"))]
    assert CliRunner().invoke(app, words).exit_code == 0
    found = [samples.facts(rule) for rule in tqs.load(path.with_suffix(".json"))]
    assert found == RECORDS[release]["files"]["several.npz"]
    status = CliRunner().invoke(app, ["status", str(unpack(release, "sweep.sqlite"))])
    assert status.exit_code == 0 and status.stdout.count("tri") >= 2


@every_release
@pytest.mark.parametrize("file", ["rules.pickle", "rules-with-orbits.pickle"])
def test_pickled_rules_are_whole(samples, release, file):
    rules, expected = (
        pickle.loads((ARCHIVES[release] / file).read_bytes()),
        RECORDS[release]["rules"],
    )
    assert {name: samples.facts(rule) for name, rule in rules.items()} == expected
    for name, rule in rules.items():
        anew = samples.rule_from(expected[name])
        assert rule == anew and hash(rule) == hash(anew) and rule.source is None
        assert rule.orbits == anew.orbits and pickle.loads(pickle.dumps(rule)) == anew
    assert tqs.verify(tqs.refine(rules["doubles"], 50))


def searches_in(store):
    with closing(sqlite3.connect(store)) as db:
        rows = db.execute("SELECT id, starts, seconds, state FROM searches").fetchall()
    return {
        number: {"starts": starts, "seconds": seconds, **json.loads(state)}
        for number, starts, seconds, state in rows
    }


def most_effort(search):
    """That of the oldest pool, which a search that began again would need as long to reach."""
    return max((pool["spent"] for pool in search["active"] + search["shelf"]), default=0)


@pytest.mark.parametrize(("release", "name"), STORES)
def test_a_store_resumes_the_same_search(samples, unpack, release, name):
    store = unpack(release, f"{name}.sqlite")
    before, held = searches_in(store), tqs.load(store)

    def stop_after_new_starts(progress):
        assert progress.best, "the stored rules no longer count"
        if progress.starts not in [search["starts"] for search in before.values()]:
            raise KeyboardInterrupt

    for walltime in (0.2, 100):  # a short one keeps the batch small, but may allow none
        with suppress(tqs.SearchInterrupted):
            samples.search(name, store, seed=2, walltime=walltime, progress=stop_after_new_starts)
        after = searches_in(store)
        assert after.keys() == before.keys()
        if went_on := any(after[n]["starts"] > old["starts"] for n, old in before.items()):
            break
    assert went_on
    for number, old in before.items():
        for counter in ("starts", "seconds", "batches", "opened"):
            assert after[number][counter] >= old[counter], counter
        assert most_effort(after[number]) >= most_effort(old)
    assert set(held) <= set(tqs.load(store))


def check_layer(samples, layer, record, claims):
    assert {name: getattr(layer, name) for name in claims} == claims
    torch.testing.assert_close(samples.output(layer), record["output"], atol=1e-11, rtol=0)
    torch.testing.assert_close(dict(layer.state_dict()), dict(record["state"]), atol=0, rtol=0)
    if isinstance(layer, nn.LearnableRule):
        layer.project()
        assert tqs.verify(layer.to_rule(), layer.degree) and layer.truncation() > 0


@every_release
def test_states_of_layers_load(samples, unpack, release):
    for record in torch.load(unpack(release, "states.pt"), weights_only=True):
        layer = getattr(nn, record["class"])(record["claims"]["shape"], 1)
        layer.load_state_dict(record["state"])
        claims = {name: value for name, value in record["claims"].items() if name != "ordering"}
        check_layer(samples, layer, record, claims)


@every_release
def test_layers_that_were_pickled_whole_work(samples, unpack, release):
    layers = torch.load(unpack(release, "layers.pt"), weights_only=False)
    records = torch.load(unpack(release, "states.pt"), weights_only=True)
    for layer, record in zip(layers, records, strict=True):
        assert type(layer) is getattr(nn, record["class"])
        check_layer(samples, layer, record, record["claims"])


@pytest.mark.parametrize(
    "format", sorted({job["options"]["format"] for job in RECORDS["0.2.0"]["texts"]})
)
def test_writers_give_the_released_text(samples, format):
    record = RECORDS["0.2.0"]
    for job in record["texts"]:
        if job["options"]["format"] == format:
            rules = [samples.rule_from(record["rules"][name]) for name in job["rules"]]
            if text := samples.written(rules, job["options"]):
                text = text.replace(tqs.__version__, "0.2.0")
            assert text == job["text"], (job["rules"], job["options"])


@pytest.fixture(scope="module")
def interface(samples):
    return samples.interface()


@every_release
def test_public_names_and_flags_remain(interface, release):
    released = RECORDS[release]["interface"]
    assert set(released["names"]) - set(interface["names"]) == set()
    assert set(released["flags"]) - set(interface["flags"]) == set()


@every_release
def test_every_released_call_is_accepted(interface, release):
    for name, old in RECORDS[release]["interface"]["signatures"].items():
        new = interface["signatures"][name]
        assert new["positional"][: len(old["positional"])] == old["positional"], name
        assert set(new["names"]) >= set(old["names"]), name
        assert set(new["required"]) <= set(old["required"]), name


@every_release
def test_defaults_keep_their_values(interface, release):
    for name, old in RECORDS[release]["interface"]["defaults"].items():
        new = interface["defaults"][name]
        assert [key for key in old if key in new and new[key] != old[key]] == [], name
