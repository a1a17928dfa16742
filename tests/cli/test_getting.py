import io
import json
import runpy

import pytest
from typer.testing import CliRunner

import torchquad_sym as tqs
from torchquad_sym.catalogue.lookup import Offer
from torchquad_sym.cli.main import app


def call(arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def got(arguments):
    return tqs.load(io.BytesIO(call(f"get {arguments} --format json").stdout_bytes))


def test_get_says_once_what_total_degree_is_not_exact_for():
    for arguments, cells in (("-s hex -q 4", "of hex elements"), ("-s all -q 2", "quad, pri, pyr")):
        [line] = call(f"get {arguments}").stderr.splitlines()
        assert cells in line and "--space element" in line
    quiet = ["tet", "line", "hex --space total", "hex --space element", "hex --facets lobatto"]
    assert [call(f"get -q 4 -s {arguments}").stderr for arguments in quiet] == [""] * 5


def test_ranges_give_each_distinct_rule_once():
    wanted = [tqs.get(shape, degree) for shape in ("tet", "tri") for degree in range(1, 7)]
    assert got("-s tetra,tri,tet -q 1-6,3") == list(dict.fromkeys(wanted))
    shapes = {rule.shape for rule in got("-s all -q 3 --facets lobatto")}
    assert shapes - {"tri"} == {"line", "quad", "hex"}


def test_a_range_ends_with_the_catalogue_and_says_so(monkeypatch):
    monkeypatch.setattr(Offer, "last_degree", 2)
    result = call("get -s tri -q 1-5 --format json")
    assert len(json.loads(result.stdout)["rules"]) == 2 and "beyond degree 2" in result.stderr
    for arguments, message in (("-q 3-5", "ends at degree 2"), ("-q 1-2 -n 3", "one rule")):
        with pytest.raises(tqs.InputError, match=message):
            call(f"get -s tri {arguments}")


def test_the_lookup_is_named_for_the_job_that_was_asked(tmp_path):
    call(f"get -s tri -q 3-4 --space element --convention basix -o {tmp_path / 'rules.py'}")
    lookup = runpy.run_path(tmp_path / "rules.py")["quadrature_lookup_element_basix"]
    assert list(lookup("tri", 3)[1]) == list(tqs.get("tri", 4).on("basix")[1])


@pytest.mark.parametrize("shape", ["line", "pri", "pyr"])
def test_products_have_any_digits(shape):
    [rule] = got(f"-s {shape} -q 4 --space element --digits 80 --convention basix")
    report = tqs.verify(rule)
    assert report and report.digits == 80 and report.element_degree >= 4


def test_more_digits_than_a_double_keeps_are_noted():
    assert "--type quad" in call("get -s tri -q 2 --digits 34 --format c").stderr
    assert not call("get -s tri -q 2 --digits 34 --format c --type quad").stderr


def test_list_shows_what_get_gives():
    rows = [line.split() for line in call("list -s pri --space element").stdout.splitlines()]
    assert [int(row[2]) for row in rows[2:11:2]] == [6, 18, 48, 80, 150]
    assert call("list -s hex -q 3 --facets lobatto").stdout.split()[8:] == [
        *("27", "-", "-", "Lobatto", "product")
    ]
    assert "unreviewed: 157" in call("list -s tri -q 29").stdout
