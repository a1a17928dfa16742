"""Numbers pasted from source code, and the parser's limits."""

import random
from fractions import Fraction

import numpy as np
import pytest

from torchquad_sym import InputError, dumps, get, verify
from torchquad_sym.formats.reading.arithmetic import read_numbers
from torchquad_sym.rules.digits import precision

# Each is the rule of degree 2 on the unit triangle, in the order of ROWS.
ROWS = np.array([[1, 1, 1], [4, 1, 1], [1, 4, 1]]) / 6
PASTED = {
    "c": """#include <math.h>
        #define W (1.0 / 6.0)
        /* Strang and Fix, table 4.1 */
        static const int n = 3;
        static const long double x[3] = {1.0L/6.0L, 2.0L/3.0L, 1.0L/6.0L};  // x
        static const long double y[3] = {(double) 1/6, 1./6., 2./3.};
        static const long double w[3] = {W, W, W};""",
    "c++": """template <typename T> void fill(Rule<T>& rule) {
          rule.resize(3);
          const T a = T(1) / 6, b = 1 - 2 * a;
          rule.points.push_back(Point<2>(a, a)); rule.weights.push_back(a);
          rule.points.push_back(Point<2>(b, a)); rule.weights.push_back(a);
          rule.points.push_back(Point<2>(a, b)); rule.weights.push_back(a);
        }""",
    "c++ braces": """return {{{1./6, 1./6}, {2./3, 1./6}, {1./6, 2./3}},
        {1./6, 1./6, std::sqrt(1./36)}};""",
    "items out of order": """case 2:
        p[2].x = 1./6; p[2].y = 2./3;
        p[0].x = p[0].y = p[1].y = 1./6; p[1].x = p[2].y;
        w[0] = w[1] = w[2] = 1./6; break;""",
    "fortran": """subroutine rule(x, w)
          real(kind=8), dimension(2, 3) :: x  ! the points
          x(:, 1) = (/ 1d0/6d0, 1.d0/6 /)
          x(:, 2) = [2.0_dp/3.0_dp, 1.0_8/6]
          x(:, 3) = [real(1, dp)/6, &
                     2d0/3d0]
          w(1:3) = 1d0/6d0
        end subroutine""",
    "fortran data": """      DATA X /0.16666666666666667D0, 0.66666666666666667D0,
     &        0.16666666666666667D0/
      DATA Y /0.16666666666666667D0, 0.16666666666666667D0, 0.66666666666666667D0/
      DATA W /0.16666666666666667D0, 0.16666666666666667D0, 0.16666666666666667D0/""",
    "python": '''def rule():
            """See table 2.125 of the book."""
            points = np.array([[1, 1], [4, 1], [1, 4]], dtype=np.float64) / 6
            weights = 0.5 * np.array([1 / 3] * 3)
            return points, weights''',
    "julia": "x = [1//6 1//6; 2//3 1//6; 1//6 2//3]\nw = Float64[1/√36, 6^-1, 1/6]",
    "matlab": "% nodes\nx = [1/6 2/3 1/6; ...\n  1/6 1/6 2/3]';\nw = ones(3,1)./3;\nw = w/2;",
    "compound": "x = [1/6, 1/6, 2/3, 1/6, 1/6, 2/3]\nw = [2, 2, 2]\nw /= 12",
    "formulas in a table": "x y w\n1/6 (2 - 1)/6 1 / 6  % first\n2/3 1/6 1/6\n1/6 sqrt(4)/3 1/6\n",
    "named columns": "y,w,x\n1/6,1/6,1/6\n1/6,1/6,2/3\n2/3,1/6,1/6\n",
    "labelled lines": "x: 1/6 2/3 1/6\ny: 1/6 1/6 2/3\nw: 1/6 1/6 1/6\n",
    "counts above": "3 2\n\n1/6 1/6 1/6\n2/3 1/6 1/6\n1/6 2/3 1/6\n",
    "remarks beside": "".join(
        f"P{i} {x} {y} {w} inner point\n" for i, (x, y, w) in enumerate(ROWS)
    ),
}


@pytest.mark.parametrize("language", PASTED)
def test_pasted_code(loads, language):
    [rule] = loads(PASTED[language])
    assert np.allclose(np.column_stack(rule.on("basix")), ROWS, rtol=0, atol=1e-15)
    assert verify(rule, 2)
    assert rule.digits == 38 or language in ("fortran data", "remarks beside")


@pytest.mark.parametrize("format", ["c", "fortran", "python", "julia"])
def test_our_own_code_reads_back(loads, format):
    rule = get("pri", 4)
    [back] = loads(dumps(rule, format, convention="gmsh"))
    assert back.shape == "pri" and np.allclose(back.points, rule.points, rtol=0, atol=1e-15)


def test_several_rules_in_one_piece_of_code(loads):
    line = "x = [-1/sqrt(3), 1/sqrt(3)]; w = [1, 1];\n"
    assert [rule.shape for rule in loads(line + PASTED["julia"])] == ["line", "tri"]


def test_formulas_lend_no_digits_to_rounded_numbers(loads):
    a, b = "0.16666666666667", "0.66666666666667"
    [rule] = loads(f"{a} 1/6 1/6\n{b} 1/6 1/6\n1/6 {b} 0.33333333333333/2\n")
    assert rule.digits == 14 and verify(rule, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("w = {0.5,\n0.1O3, 0.2};", "Line 2: '0.1O3' is not a number"),
        ("w = {0.5,\n0.1 0.2};", "Line 2: expected a comma"),
        ("w = [0.5,\nb, 0.2]", "Line 2: 'b' is not a number"),
        ("w = [cos(0.5), 0.2]", "'cos' cannot be worked out"),
        ("w = [__import__('os').getpid(), 0.2]", "Line 1"),
        ("w = [0.5, 1/0]", "no finite, real result"),
        ("w = [0.5, sqrt(-1)]", "no finite, real result"),
        ("w = [0.5, 9**9**9]", "at most 100"),
        ("w = [0.5, 0.25", "ends in place of a number"),
        ("w = [0.5, 0.5];\nfor (i = 0; i < 2; i++) w[i] *= 2;", "'w' is changed by code"),
        ("x = [0.1, 0.2, 0.3]\nw = [0.5, 0.5]", "3 on line 1, 2 on line 2"),
        ("w = " + "[" * 5000 + "0.5" + "]" * 5000, "nested at most"),
        ("w = [" + "-" * 5000 + "0.5]", "nested at most"),
        ("w = [0.5] * 999999999", "too many numbers"),
        ("a = [0.5, 0.5]\n" + "a = [a, a, a]\n" * 30, "too many numbers"),
        ("w = [0.5,\n" + " " * (5 << 20) + "0.5]", "at most 4 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_code_is_named(loads, text, message):
    with pytest.raises(InputError, match=message):
        loads(text)


def formula(rng, depth):
    """Random arithmetic, and its value."""
    if not depth:
        return str(number := rng.randint(1, 9)), Fraction(number)
    (a, x), (b, y) = formula(rng, depth - 1), formula(rng, rng.randrange(depth))
    options = {f"({a} + {b})": x + y, f"({a}-{b})": x - y, f"{a} * {b}": x * y, f"(-{a})": -x}
    options |= {f"{a}/({b})": x / y, f"sqrt(({b})**2)": abs(y)} if y else {}
    return rng.choice(list(options.items()))


def test_arithmetic_agrees_with_fractions():
    rng = random.Random(0)
    for _ in range(300):
        text, value = formula(rng, 3)
        with precision(60):
            [found] = read_numbers(text)
        assert abs(Fraction(found) - value) < 1e-60, text


def test_fuzzed_code_gives_rules_or_an_input_error(loads):
    rng = random.Random(0)
    pieces = [*"()[]{},;=+-*/^.:%#!&'\n√ ", "1e9", "0", "x", "w", "sqrt", "(/", "/*", "1.5", "ones"]
    for _ in range(300):
        text = rng.choice(list(PASTED.values()))
        for _ in range(rng.randint(1, 4)):
            place = rng.randrange(len(text))
            text = text[:place] + rng.choice(pieces) + text[place + rng.randint(0, 4) :]
        try:
            assert loads(text)
        except InputError as error:
            assert len(str(error)) < 400
