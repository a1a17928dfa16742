"""What we export, in the compilers and libraries that it is meant for."""

import runpy
import shutil
import subprocess

import numpy as np
import pytest

from torchquad_sym import dumps, refine, save
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.rule import relabel

NAME = "tri_q5_n7_basix"
INTEGRAL = 1 / 420  # of x²y³ on the unit triangle


@pytest.fixture(scope="module")
def awkward(rules, product):
    """Namesakes, hostile provenance, numbers longer than a line, and thousands of points."""
    noted = relabel(rules["tri"], provenance={"note": '*/ """\n#error injected\n'})
    return [noted, refine(rules["tri"], 300), product("hex", 25), *rules.values()]


def compile_and_run(folder, compiler, *arguments):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    flags = ["-pedantic", "-Wall", "-Werror", "-o", "main"]
    subprocess.run([compiler, *flags, *arguments], cwd=folder, check=True)
    output = subprocess.run([folder / "main"], capture_output=True, text=True, check=True)
    return [float(word) for word in output.stdout.split()]


def test_c(tmp_path, awkward, rules):
    save(awkward, tmp_path / "rules.h", convention="basix")
    save(rules["tri"], tmp_path / "other.h")
    (tmp_path / "main.c").write_text(f"""
#include <stdio.h>
#include "rules.h"
#include "rules.h"
#include "other.h"
int main(void) {{
    double sum = 0;
    for (int i = 0; i < {NAME}_2_npts; i++) {{
        double x = {NAME}_2_points[i][0], y = {NAME}_2_points[i][1];
        sum += {NAME}_2_weights[i] * x * x * y * y * y;
    }}
    printf("%.17g %.17g", sum, tri_q5_n7_weights[0]);
}}
""")
    found = compile_and_run(tmp_path, "gcc", "-std=c99", "main.c")
    assert found == pytest.approx([INTEGRAL, 0.45], rel=1e-14, abs=0)


def test_fortran(tmp_path, awkward):
    save(awkward, tmp_path / "rules.f90", convention="basix")
    (tmp_path / "main.f90").write_text(f"""
program main
  use quadrature_rules
  print *, sum({NAME}_weights * {NAME}_points(1, :)**2 * {NAME}_points(2, :)**3)
  print *, sum({NAME}_2_weights * {NAME}_2_points(1, :)**2 * {NAME}_2_points(2, :)**3)
  print *, sum(hex_q25_n2197_basix_weights * hex_q25_n2197_basix_points(3, :)**24)
end program
""")
    found = compile_and_run(tmp_path, "gfortran", "-std=f2008", "rules.f90", "main.f90")
    assert found == pytest.approx([INTEGRAL, INTEGRAL, 1 / 25], rel=1e-13, abs=0)
    assert max(map(len, (tmp_path / "rules.f90").read_text().splitlines())) <= 132


def test_python(tmp_path, awkward):
    save(awkward, tmp_path / "rules.py", convention="basix")
    names = runpy.run_path(tmp_path / "rules.py")
    assert sum(name.endswith("_weights") for name in names) == len(awkward)
    pairs = zip(names[f"{NAME}_points"], names[f"{NAME}_weights"])
    assert sum(w * x**2 * y**3 for (x, y), w in pairs) == pytest.approx(INTEGRAL, rel=1e-14, abs=0)


def test_pyfr_finds_and_reads_our_file(tmp_path, rule):
    quadrules = pytest.importorskip("pyfr.quadrules")
    save(rule, tmp_path, format="pyfr")

    class Stored(quadrules.BaseStoredQuadRule):
        ndim = rule.points.shape[1]
        _rpaths = tuple(tmp_path.iterdir())

    stored = Stored("torchquad-sym", qdeg=rule.degree, flags="sp")
    for found in (stored, quadrules.get_quadrule(rule.shape, dumps(rule, "pyfr"))):
        assert np.array_equal(found.pts, rule.points) and np.array_equal(found.wts, rule.weights)


def arrays(rule, convention):
    table = np.loadtxt(dumps(rule, "csv", convention=convention).splitlines()[1:], delimiter=",")
    return np.ascontiguousarray(table[:, :-1]), table[:, -1]


def test_basix_polynomials_integrate_exactly(rule):
    basix = pytest.importorskip("basix")
    cell = basix.CellType[get_cell(rule.shape).name]
    ours, theirs = arrays(rule, "basix"), basix.make_quadrature(cell, rule.degree + 2)
    # Only on simplices does Basix's set stop at a total degree, so theirs serve every cell.
    simplex = basix.CellType["triangle" if ours[0].shape[1] == 2 else "tetrahedron"]
    integrals = [
        basix.tabulate_polynomials(basix.PolynomialType.legendre, simplex, rule.degree, points) @ w
        for points, w in (ours, theirs)
    ]
    assert integrals[0] == pytest.approx(integrals[1], rel=1e-11, abs=1e-11)


def test_scikit_fem_converges_at_the_expected_rate(rules):
    skfem = pytest.importorskip("skfem")
    from skfem.models.poisson import laplace

    def exact(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    load = skfem.LinearForm(lambda v, w: 2 * np.pi**2 * exact(w.x) * v)
    square = skfem.Functional(lambda w: (w.u - exact(w.x)) ** 2)
    points, weights = arrays(rules["tri"], "scikit-fem")
    errors = []
    for level in (3, 4):
        mesh, element = skfem.MeshTri().refined(level), skfem.ElementTriP2()
        basis = skfem.Basis(mesh, element, quadrature=(points.T, weights))
        system = skfem.condense(laplace.assemble(basis), load.assemble(basis), D=basis.get_dofs())
        judge = skfem.Basis(mesh, element, intorder=8)
        errors.append(square.assemble(judge, u=judge.interpolate(skfem.solve(*system))) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.1)
