"""The code that we write, in the compilers that it is meant for."""

import platform
import re
import runpy
import shutil
import subprocess
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from torchquad_sym import InputError, Rule, dumps, get, refine, save
from torchquad_sym.catalogue.lookup import Offer
from torchquad_sym.rules.cells import ALL_CELLS
from torchquad_sym.rules.rule import relabel
from torchquad_sym.rules.spec import specify

NAME = "tri_q5_n7_basix"
INTEGRAL = 1 / 420  # of x²y³ on the unit triangle


@pytest.fixture(scope="module")
def awkward(rules, product, special_rules):
    """Namesakes, hostile provenance, numbers longer than a line, and thousands of points."""
    noted = relabel(rules["tri"], provenance={"note": '*/ """\n#error injected\n'})
    long_facets = get("hex", 9, facets="lobatto")
    large = product("hex", 25)
    return [noted, refine(rules["tri"], 300), large, *rules.values(), *special_rules, long_facets]


@pytest.fixture(scope="module")
def ladder():
    """Rules in no order, of which the one with 7 points is the best for no degree."""
    return [get("tri", 6), relabel(get("tri", 5), degree=3), get("tet", 2), get("tri", 4)]


def floats(words):
    return [float(word) for word in words]


def test_c(tmp_path, run_compiled, awkward, rules):
    save(awkward, tmp_path / "rules.h", convention="basix")
    save(rules["tri"], tmp_path / "other.h")
    (tmp_path / "main.c").write_text(f"""
#include <stdio.h>
#include "rules.h"
#include "rules.h"
#include "other.h"
int main(void) {{
    double sum = 0;
    const double *weights;
    const int *nodes;
    int n = quadrature_facets_lobatto_basix("tri", 2, &nodes, &weights);
    for (int i = 0; i < {NAME}_2_npts; i++) {{
        double x = {NAME}_2_points[i][0], y = {NAME}_2_points[i][1];
        sum += {NAME}_2_weights[i] * x * x * y * y * y;
    }}
    printf("%.17g %.17g ", sum, tri_q5_n7_weights[0]);
    sum = 0;
    for (int j = 0; j < n; j++) {{
        double x = tri_q2_n7_lobatto_basix_points[nodes[2 * n + j]][0];
        sum += weights[2 * n + j] * x * x;
    }}
    printf("%.17g", sum);
}}
""")
    found = floats(run_compiled("gcc -std=c99 main.c"))
    assert found == pytest.approx([INTEGRAL, 0.45, 1 / 3], rel=1e-14, abs=0)


COUNTS = """
#include <stdio.h>
%s
int main(void) {
    const double *points, *weights;
    for (int degree = 0; degree < 8; degree++)
        printf("%%d ", quadrature_lookup("tri", degree, &points, &weights));
    printf("%%d ", !points && !weights);
    printf("%%d ", quadrature_lookup("hex", 1, &points, &weights));
    printf("%%d", quadrature_lookup("tet", 1, &points, &weights));
}
"""


def test_headers_share_one_lookup(tmp_path, run_compiled, ladder):
    save([rule for rule in ladder if rule.shape == "tri"], tmp_path / "tri.h")
    save([get("tet", 2), get("tet", 3)], tmp_path / "tet.h")
    (tmp_path / "main.c").write_text(COUNTS % '#include "tri.h"\n#include "tet.h"')
    assert floats(run_compiled("gcc -std=c99 main.c")) == [6, 6, 6, 6, 6, 12, 12, 0, 1, 0, 4]


@pytest.mark.parametrize(("name", "command"), [("r.c", "gcc -std=c99"), ("r.cpp", "g++")])
def test_a_source_file_exports_its_symbols(tmp_path, compiler, run_compiled, ladder, name, command):
    save(ladder, tmp_path / name, format="c")
    declarations = """
int quadrature_lookup(const char *, int, const double **, const double **);
extern const double tri_q4_n6_weights[6];
const double *used = tri_q4_n6_weights;"""
    (tmp_path / "main.c").write_text(COUNTS % declarations)
    compiler(f"{command} -c {name}")
    assert floats(run_compiled("gcc main.c r.o")) == [6, 6, 6, 6, 6, 12, 12, 0, 1, 0, 4]


def test_one_header_of_every_rule_links_from_c_and_cpp(tmp_path, run, compiler, run_compiled):
    assert run(f"get -s all -q all -o {tmp_path / 'all.h'}").returncode == 0
    (tmp_path / "count.c").write_text("""
#include "all.h"
int count(const char *shape, int degree) {
    const double *points, *weights;
    return quadrature_lookup(shape, degree, &points, &weights);
}
""")
    offers = [Offer(specify(shape)) for shape in ALL_CELLS]
    loops = "".join(f'show("{offer.cell.shape}", {offer.last_degree});' for offer in offers)
    (tmp_path / "main.cpp").write_text(f"""
#include <cstdio>
#include "all.h"
extern "C" int count(const char *, int);
static void show(const char *shape, int last) {{
    for (int degree = 1; degree <= last + 1; degree++) {{
        const double *points, *weights;
        double sum = 0;
        int npts = quadrature_lookup(shape, degree, &points, &weights);
        for (int i = 0; i < npts; i++) sum += weights[i];
        std::printf("%d %d %.17g ", npts, count(shape, degree), sum);
    }}
}}
int main() {{ {loops} }}
""")
    compiler("gcc -std=c99 -c count.c")
    expected = []
    for offer in offers:
        for degree in range(1, offer.last_degree + 1):
            expected += [offer.choose(degree).npts] * 2 + [float(offer.cell.volume)]
        expected += [0, 0, 0]
    found = floats(run_compiled("g++ -std=c++17 main.cpp count.o"))
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.fixture(scope="module")
def searched(rules):
    """As a search leaves a rule: in doubles."""
    return Rule("tri", rules["tri"].points, rules["tri"].weights, degree=5)


TYPES = [("float", "6e-8"), ("double", "2e-16"), ("long-double", "6e-20"), ("quad", "1e-34")]


@pytest.mark.parametrize(("type", "error"), TYPES)
@pytest.mark.parametrize("command", ["gcc -std=c99 -x c", "g++ -std=gnu++17 -x c++"])
def test_c_types_keep_their_digits(tmp_path, run_compiled, rules, searched, type, error, command):
    if type == "quad" and platform.machine() != "x86_64":
        pytest.skip("__float128 is not on every processor")
    save(searched, tmp_path / "rule.h", type=type)
    # Three doubles hold any of the types exactly, and printing them needs no library.
    (tmp_path / "main.c").write_text("""
#include <stdio.h>
#include "rule.h"
#define W tri_q5_n7_weights[1]
int main(void) {
    double a = W, b = W - a, c = W - a - b;
    printf("%.60e %.60e %.60e", a, b, c);
}
""")
    parts = map(Fraction, run_compiled(f"{command} main.c"))
    miss = abs(sum(parts) / Fraction(rules["tri"].rows[1][-1]) - 1)
    assert miss < Fraction(error) and (type != "float" or miss > 1e-12)


@pytest.mark.parametrize(("type", "error"), TYPES)
@pytest.mark.parametrize(("name", "standard"), [("r.f90", "f2008"), ("r.f95", "f95")])
def test_fortran_types_keep_their_digits(
    tmp_path, run_compiled, rules, searched, type, error, name, standard
):
    save([searched, get("tri", 1)], tmp_path / name, type=type)
    (tmp_path / "main.f90").write_text(f"""
program main
  use quadrature_rules
  real(quadrature_kind), {"pointer" if standard == "f95" else "allocatable"} :: x(:, :), w(:)
  logical :: found
  call quadrature_lookup('tri', 2, x, w)
  print '(f42.39)', w(2)
  call quadrature_lookup('tri', 6, x, w, found)
  print *, found
end program
""")
    weight, found = run_compiled(f"gfortran -std={standard} {name} main.f90")
    assert abs(Fraction(weight) / Fraction(rules["tri"].rows[1][-1]) - 1) < Fraction(error)
    assert found == "F"


def test_fortran(tmp_path, run_compiled, awkward):
    save(awkward, tmp_path / "rules.f90", convention="basix")
    (tmp_path / "main.f90").write_text(f"""
program main
  use quadrature_rules
  integer, allocatable :: nodes(:, :)
  real(quadrature_kind), allocatable :: x(:, :), w(:), facet_weights(:, :)
  print *, sum({NAME}_weights * {NAME}_points(1, :)**2 * {NAME}_points(2, :)**3)
  print *, sum({NAME}_2_weights * {NAME}_2_points(1, :)**2 * {NAME}_2_points(2, :)**3)
  print *, sum(hex_q25_n2197_basix_weights * hex_q25_n2197_basix_points(3, :)**24)
  call quadrature_lookup_lobatto_basix('hex', 9, x, w)
  call quadrature_facets_lobatto_basix('hex', 9, nodes, facet_weights)
  print *, sum(facet_weights(:, 6) * x(1, nodes(:, 6))**9 * x(3, nodes(:, 6)))
  if (command_argument_count() > 0) call quadrature_lookup_basix('tri', 6, x, w)
end program
""")
    found = floats(run_compiled("gfortran -std=f2008 rules.f90 main.f90"))
    assert found == pytest.approx([INTEGRAL, INTEGRAL, 1 / 25, 1 / 10], rel=1e-13, abs=0)
    assert max(map(len, (tmp_path / "rules.f90").read_text().splitlines())) <= 132
    past = subprocess.run([tmp_path / "main", "past"], capture_output=True, text=True)
    assert past.returncode and "no rule of this shape and degree" in past.stderr


def test_fortran_95_refuses_names_that_it_cannot_hold():
    with pytest.raises(InputError, match="31 characters"):
        dumps(get("hex", 5, space="element"), "fortran95", convention="basix")


def test_python(tmp_path, awkward):
    save(awkward, tmp_path / "rules.py", convention="basix")
    names = runpy.run_path(tmp_path / "rules.py")
    assert sum(name.endswith("_points") for name in names) == len(awkward)
    pairs = zip(names[f"{NAME}_points"], names[f"{NAME}_weights"])
    assert sum(w * x**2 * y**3 for (x, y), w in pairs) == pytest.approx(INTEGRAL, rel=1e-14, abs=0)
    assert np.shape(names["quadrature_lookup_basix"]("line", 1)[0]) == (3, 1)
    assert names["tri_q5_n7_basix_4_pinned"] == (0,)
    # Each job has a lookup of its own, and a simplex's rule serves its element too.
    total, element = names["quadrature_lookup_basix"], names["quadrature_lookup_element_basix"]
    assert [len(f("pri", 2)[1]) for f in (total, element)] == [12, 6]
    assert len(element("tri", 2)[1]) == 7 and len(total("hex", 2)[1]) == 14
    with pytest.raises(ValueError, match="no rule of degree 2 on 'hex'.*pri to degree 2"):
        element("hex", 2)


@pytest.mark.parametrize(
    ("type", "kind", "pattern"),
    [
        ("float", "Float32", r"(\S+)f0,"),
        (None, "Float64", r"(\S+),"),
        ("quad", "BigFloat", r'big"(\S+)",'),
    ],
)
def test_julia_holds_the_numbers_point_by_point(rules, type, kind, pattern):
    text = dumps(rules["tri"], "julia", type=type)
    body = re.search(rf"_points = reshape\({kind}\[\n(.*?)\], 2, 7\)", text, re.S)[1]
    numbers = list(map(Decimal, re.findall(pattern, body)))
    assert numbers == [x for row in rules["tri"].rows for x in row[:2]]


def test_julia(tmp_path, ladder, facet_rules):
    if not shutil.which("julia"):
        pytest.skip("julia is not installed")
    save([*ladder, facet_rules["tri"]], tmp_path / "rules.jl", convention="basix")
    script = """include("rules.jl")
x, w = quadrature_lookup_basix(:tri, 5)
println(sum(w .* x[1, :] .^ 2 .* x[2, :] .^ 3))
println(sum(quadrature_facets_lobatto_basix("tri", 1)[2]))"""
    printed = subprocess.check_output(["julia", "-e", script], cwd=tmp_path, text=True)
    assert floats(printed.split()) == pytest.approx([INTEGRAL, 3])


@pytest.mark.parametrize("format", ["c", "fortran", "python", "julia"])
def test_code_states_its_space_and_the_digits_that_survive(rules, special_rules, format):
    text = dumps(rules["hex"], format)
    assert "Space total" in text and "need the space element" in " ".join(re.findall(r"\w+", text))
    assert "double precision." in text and "38 digits" not in text and "lookup" not in text
    assert "written with 9 digits" in dumps(rules["hex"], format, digits=9)
    assert "degree 3 in each coordinate" in dumps(get("hex", 2, space="element"), format)
    custom = dumps(special_rules[-1], format)
    assert "Space custom" in custom and "degree" not in custom and "waves" not in custom
