"""The 65 rules of Witherden & Vincent, in both of the forms that they were published in."""

import re
from decimal import Decimal

import numpy as np
import pytest

from torchquad_sym import dumps, load, refine, verify

ON_THE_BOUNDARY = {"hex/3-6", "tri/16-55", "pri/10-85", "pyr/6-24"}


@pytest.fixture
def cases(published):
    paths = sorted(published.glob("expanded/*/*.txt"))
    assert len(paths) == 65
    return [(f"{p.parent.name}/{p.stem}", int(p.stem.split("-")[0]), p) for p in paths]


def test_both_forms_load_agree_and_verify(published, cases):
    touching = set()
    for name, degree, path in cases:
        [table] = load(path, degree=degree)
        [compact] = load(published / "compact" / f"{name}.txt", degree=degree)
        assert table.shape == compact.shape == path.parent.name
        assert table.decomposition == compact.decomposition, name
        for ours, theirs in zip(table.orbits, compact.orbits):
            gaps = np.subtract([*ours.params, ours.weight], [*theirs.params, theirs.weight])
            assert np.abs(gaps).max() < Decimal("1e-36"), name
        assert verify(compact, allow_boundary=True), name
        report = verify(table, allow_boundary=True)
        assert report and report.degree == degree, name
        if not report.interior:
            touching.add(name)
    assert touching == ON_THE_BOUNDARY


def test_twelve_digits_refine_to_thirty_six(cases, referee, loads):
    for name, degree, path in cases:
        text = re.sub(r"\S+", lambda number: f"{Decimal(number[0]):.12g}", path.read_text())
        [rule] = loads(text, degree=degree)
        assert rule.digits <= 14, name
        [parsed] = referee.parse(dumps(refine(rule)))
        assert referee.faults(rule.shape, degree, parsed, 36, boundary=True) == [], name
