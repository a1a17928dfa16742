"""Embedded pairs in files, and in the compilers that their code is meant for."""

import json
import runpy
import shutil
import subprocess
from decimal import Decimal

import numpy as np
import pytest

from torchquad_sym import InputError, dumps, get, load, save, verify
from torchquad_sym.rules.rule import relabel, without_pair

# On the unit triangle: the degree 8 rule has 16 points, and its second rule has degree 4.
EXPECTED = pytest.approx([16, 1 / 90, 1 / 30], rel=1e-14, abs=0)  # the count, x⁸ and x⁴


@pytest.fixture(scope="module")
def pairs():
    return [get("tri", degree, embedded=True) for degree in (4, 8, 10)]


@pytest.mark.parametrize("convention", ["paper", "basix", "dealii", "gmsh"])
def test_data_formats_read_back_both_sets(tmp_path, shape, convention):
    rules = [get(shape, 5, embedded=True), get(shape, 2)]
    for format in ("table", "csv", "json", "npz"):
        save(rules, tmp_path / "rules", format=format, convention=convention)
        assert load(tmp_path / "rules") == rules
    with np.load(tmp_path / "rules") as arrays:
        scale = arrays["weights_0"].sum() / rules[0].weights.sum()
        assert arrays["embedded_weights_0"] == pytest.approx(scale * rules[0].embedded_weights)
        assert arrays["embedded_degree_0"] == rules[0].embedded_degree
        assert "embedded_weights_1" not in arrays
    save(rules[0], tmp_path / "rule.csv", format="plain-csv", convention=convention)
    (back,) = load(tmp_path / "rule.csv")
    assert back.exact_embedded_weights == rules[0].exact_embedded_weights
    assert verify(back).embedded_degree == back.embedded_degree == rules[0].embedded_degree


@pytest.mark.parametrize("digits", [9, 17, 70])
def test_the_command_gives_any_digits(run, loads, digits):
    done = run(f"get -s tet -q 7 --embedded --convention basix --digits {digits}")
    assert "version=3" in done.stdout and "embedded=3" in done.stdout
    written = [Decimal(line.split()[-1]) for line in done.stdout.splitlines()[2:]]
    assert {len(x.as_tuple().digits) for x in written if x} == {digits}
    report = verify(*loads(done.stdout))
    assert report and (report.digits, report.embedded_degree) == (digits, 3)


def test_the_command_fails_a_corrupted_second_set(run, pairs):
    document = json.loads(dumps(pairs[1], "json"))
    assert "embedded degree  4, on 10 of the points" in run("verify -", json.dumps(document)).stdout
    document["rules"][0]["embedded_weights"][0] = "0.25"
    done = run("verify -", json.dumps(document))
    assert done.returncode == 1 and "embedded degree lower than claimed" in done.stdout


def test_an_edited_array_is_noticed(tmp_path, pairs):
    save(pairs[0], tmp_path / "pair.npz")
    with np.load(tmp_path / "pair.npz") as arrays:
        np.savez(tmp_path / "edited.npz", **{**arrays, "embedded_weights": arrays["weights"]})
    with pytest.raises(InputError, match="'embedded_weights' differs"):
        load(tmp_path / "edited.npz")


def test_normalising_scales_both_sets(loads, pairs):
    on_another_cell = dumps(pairs[1], convention="basix").splitlines()[2:]
    rows = [
        f"{a[0]} {a[1]} {' '.join(b.split()[2:])}" for a, b in zip(pairs[1].rows, on_another_cell)
    ]
    text = "\n".join([dumps(pairs[1]).splitlines()[0], *rows])
    assert not verify(*loads(text))
    assert loads(text, normalise=True) == [pairs[1]]


def test_no_format_drops_or_falsely_claims_a_pair_in_silence(loads, pairs):
    for format in ("pyfr", "compact"):
        with pytest.raises(InputError, match="embedded weights"):
            dumps(pairs[0], format)
    with pytest.raises(InputError, match="one rule's rows"):
        loads(dumps(pairs, "plain-csv"))
    false = relabel(pairs[1], embedded_degree=5)
    with pytest.warns(UserWarning, match="without its embedded weights.*reaches degree 4, not 5"):
        assert dumps(false, "c") == dumps(without_pair(false), "c")


@pytest.mark.parametrize("source", ["", "pairs.c"])
def test_c(tmp_path, run_compiled, pairs, source):
    save(pairs, tmp_path / (source or "pairs.h"), convention="basix")
    save([without_pair(rule) for rule in pairs], tmp_path / "plain.h", convention="basix")
    declaration = f"int quadrature_lookup_pair_basix(const char *, int{', const double **' * 3});"
    (tmp_path / "main.c").write_text(f"""
#include <math.h>
#include <stdio.h>
#include "plain.h"
{declaration if source else '#include "pairs.h"'}
int main(void) {{
    const double *x, *w, *v;
    double high = 0, low = 0;
    int n = quadrature_lookup_pair_basix("tri", 7, &x, &w, &v);
    for (int i = 0; i < n; i++) {{
        high += w[i] * pow(x[2 * i], 8);
        low += v[i] * pow(x[2 * i], 4);
    }}
    printf("%d %.17g %.17g", n, high, low);
    return quadrature_lookup_pair_basix("tet", 1, &x, &w, &v) || v;
}}
""")
    assert list(map(float, run_compiled(f"gcc -std=c99 main.c {source} -lm"))) == EXPECTED


@pytest.mark.parametrize(("name", "standard"), [("r.f90", "f2008"), ("r.f95", "f95")])
def test_fortran(tmp_path, run_compiled, pairs, name, standard):
    save(pairs, tmp_path / name, convention="basix")
    (tmp_path / "main.f90").write_text(f"""
program main
  use quadrature_rules_pair
  real(quadrature_kind), {"pointer" if standard == "f95" else "allocatable"} :: x(:, :), w(:), v(:)
  call quadrature_lookup_pair_basix('tri', 7, x, w, v)
  print *, size(v), sum(w * x(1, :)**8), sum(v * x(1, :)**4)
end program
""")
    assert list(map(float, run_compiled(f"gfortran -std={standard} {name} main.f90"))) == EXPECTED


def test_python_from_the_command(tmp_path, run):
    assert not run(f"get -s all -q 8 --embedded --convention basix -o {tmp_path}/r.py").returncode
    lookup = runpy.run_path(tmp_path / "r.py")["quadrature_lookup_pair_basix"]
    x, w, v = map(np.array, lookup("tri", 7))
    assert [len(v), w @ x[:, 0] ** 8, v @ x[:, 0] ** 4] == EXPECTED
    assert sum(lookup("pyr", 8)[2]) == pytest.approx(1 / 3)


def test_julia(tmp_path, pairs):
    if not shutil.which("julia"):
        pytest.skip("julia is not installed")
    save(pairs, tmp_path / "rules.jl", convention="basix")
    script = """include("rules.jl")
x, w, v = quadrature_lookup_pair_basix(:tri, 7)
println(length(v), " ", sum(w .* x[1, :] .^ 8), " ", sum(v .* x[1, :] .^ 4))"""
    printed = subprocess.check_output(["julia", "-e", script], cwd=tmp_path, text=True)
    assert list(map(float, printed.split())) == EXPECTED
