import ast
import itertools
import math
import re
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adabatch import Choice, Real, Study
from adabatch.question.cost import OutputCost, parse_cost
from adabatch.space.condition import Condition
from adabatch.space.domain import Domain

MIXED = {"dose": (0, 5), "Base Oil": Choice(["olive", "rape"]), "Wax Type": Choice(["bees", "soy", "none"])}
TENTHS = np.array(list(itertools.product(range(11), repeat=3)))


def value(text, columns):
    return Condition(text)({name: np.array(column) for name, column in columns.items()}).tolist()


def joined(template, *parts):
    return st.tuples(*parts).map(lambda chosen: template.format(*chosen))


def compared(numbers):
    return joined("({} {} {})", numbers, st.sampled_from(["<", "<=", "==", "!=", ">", ">="]), numbers)


def conditions(numbers):
    simple = (
        compared(numbers)
        | joined("({} < {} <= {})", numbers, numbers, numbers)
        | joined("({} {} ({}, {}))", numbers, st.sampled_from(["in", "not in"]), numbers, numbers)
    )
    return simple | joined("({} {} {})", simple, st.sampled_from(["and", "or", "and not"]), simple)


def exact(numbers):
    """Operations that keep fractions exact."""
    return (
        joined("{} {} {}", numbers, st.sampled_from("+-*"), numbers)
        | joined("({}) {} 0.3", numbers, st.sampled_from("/%"))
        | joined("(-{})", numbers)
        | joined("({}) ** 2", numbers)
        | joined("abs({})", numbers)
        | joined("{}({}, {})", st.sampled_from(["min", "max"]), numbers, numbers)
        | joined("({} if {} else {})", numbers, compared(numbers), numbers)
    )


NUMBERS = st.recursive(st.sampled_from(["A", "B", "C", "0.1", "0.7", "1.0", "2.0"]), exact, max_leaves=5)
SMOOTH = joined("sqrt(abs({})) + log(1.0 + abs({})) * exp(min({}, 2.0))", NUMBERS, NUMBERS, NUMBERS)
NAMES = [
    "a",
    "num-nurses",
    "Wax Type",
    "lambda",
    "flow (l/s)",
    "2nd",
    "x.y",
    "σ",
    "fat %",
    "max",
    "on?",
    "x'",
]


@settings(max_examples=200)
@given(NUMBERS | SMOOTH | conditions(NUMBERS), st.permutations(NAMES))
@pytest.mark.slow
def test_a_formula_gives_what_python_gives_in_exact_fractions(text, names):
    rows, spelt = TENTHS[::67], dict(zip("ABC", names, strict=False))
    code = compile(re.sub(r"\d\.\d", r"Fraction('\g<0>')", text), "formula", "eval")
    scope = {"Fraction": Fraction, "sqrt": math.sqrt, "log": math.log, "exp": math.exp}
    expected = [
        float(eval(code, scope | {name: Fraction(n, 10) for name, n in zip("ABC", row, strict=True)}))
        for row in rows.tolist()
    ]
    columns = dict(zip(names, rows.T / 10, strict=False))
    found = value(re.sub("[ABC]", lambda match: spelt[match[0]], text), columns)
    np.testing.assert_allclose(np.broadcast_to(found, len(rows)), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("a + b + c == 1", 66),
        ("1 - a - b - c == 0", 66),
        ("a + b + c != 1", 1331 - 66),
        ("a + b + c <= 1", 286),
        ("a + b + c < 1", 220),
        ("sqrt(1 - a - b - c) >= 0", 286),
        ("1e-20 * (a + b + c) == 1e-20", 66),
        ("a + b + c in (0.3, 1)", 76),
        ("a % 0.1 == 0", 1331),
    ],
)
def test_comparisons_allow_for_rounding(text, count):
    domain = Domain.parse(dict.fromkeys("abc", Real(0, 1, step=0.1)), text)
    assert domain.allows(TENTHS / 10).sum() == count


def test_close_numbers_still_differ():
    assert value("a < b", {"a": [1e15, 1e-300, 0.3], "b": [1e15 + 1, 2e-300, 0.3 + 1e-12]}) == [True] * 3


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Wax Type in ('bees', 'none')", [True, False]),
        ("Wax Type not in ['bees']", [False, True]),
        ("wax type in ('soy')", [False, True]),
        ("(Base Oil, Wax Type) in [('olive', 'soy'), ('rape', 'soy')]", [False, True]),
        ("Dose * (3 if Wax_Type == 'bees' else 1)", [3, 4]),
        ("max(dose, 2, 3)", [3, 4]),
    ],
)
def test_choices_in_a_formula(text, expected):
    assert (
        value(text, {"dose": [1, 4], "Base Oil": ["olive", "rape"], "Wax Type": ["bees", "soy"]}) == expected
    )


def test_a_name_that_is_also_a_formula_needs_backticks():
    columns = {"a": [5], "b": [3], "a-b": [100], "c-d": [10], "2": [7], "or": [1]}
    assert value("a-b", columns) == [2]
    assert value("a-b + c-d * 2", columns) == [22]
    assert value("`a-b` + `2` + `or`", columns) == [108]
    for setting in ({"feasible": "a-b < 0.5"}, {"minimize": "2 * a-b"}):
        with pytest.raises(ValueError, match="write `a-b`"):
            Study(dict.fromkeys(columns, (0, 1)), 0, 100, **setting)


def test_the_tree_and_the_inputs_have_exact_names():
    condition, names = Condition("max(Num-Beds, 2) < max"), ["num-beds", "max", "load"]
    assert condition.inputs(names) == {"num-beds", "max"}
    assert ast.unparse(condition.tree(names)) == "max(num-beds, 2) < max"


def test_a_caret_is_a_power_with_advice():
    with pytest.warns(UserWarning, match=r"Write \*\*"):
        cost = parse_cost("1 + 2 * dose^2", Domain.parse(MIXED), [""])
    assert cost(np.array([[3.0, 0, 0]])).tolist() == [19]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Wax Type", "whose values are text"),
        ("2 * Wax Type", "'bees' is text, where a number must stand"),
        ("dose + (Wax Type > 1)", "'bees' is text"),
        ("dose + (Wax Type in ('bees', 'Soy'))", "compares Wax Type with 'Soy'"),
        ("dose + ((Base Oil, dose) in [('palm', 1)])", "compares Base Oil with 'palm'"),
        ("dose + (Wax Type == soy)", "'soy' is no input, nor text in quotes"),
        ("2 * dsoe", "'dsoe' is no input, but 'dose' is"),
        ("dose = 1", "Write == to compare"),
        ("(dose > 1) & (dose < 2)", "the words and, or"),
        ("log(dose, 2)", "log takes one number"),
        ("sin(dose)", "may hold"),
        ("dose + (1, 2)", "a list stands"),
        ("dose * 1" + "0" * 400, "too large"),
        (" + ".join(["dose"] * 1002), "1,000 terms"),
        (" + ".join(["dose"] * 3000), "1,000 terms"),
        ("-" * 9000 + "dose", "too large"),
        ("(" * 300 + "dose" + ")" * 300, "levels of brackets"),
        ("1 + dose" + " " * 10**6, "1,000,000 characters"),
    ],
    ids=lambda text: text[:30],
)
def test_a_refusal_names_the_cause(text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        parse_cost(text, Domain.parse(MIXED), [""])


def test_a_formula_at_the_limits_has_its_value():
    assert value(" + ".join(["a"] * 1000), {"a": [2]}) == [2000]
    assert value("abs(1 + " * 100 + "a" + ")" * 100, {"a": [2]}) == [102]


@pytest.mark.parametrize(
    "text",
    ["open('made', 'w')", "a.real", "(lambda: 1)()", "[a for a in (1, 2)]", "f'{a}'", "(b := 1)", "abs(*a)"],
)
def test_a_formula_is_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=r"not arithmetic|not a formula"):
        value(text, {"a": [1]})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["total-cost", "eval/loss", "load-cost", "cost (EUR)", "Load"])
def test_an_outputs_name_may_hold_signs(name):
    cost = parse_cost(f"-{name}", Domain.parse({"load": (0, 1)}), ["wait"])
    assert isinstance(cost, OutputCost)
    assert cost.describe() == f"-{name}"


@pytest.mark.parametrize(
    ("text", "outputs", "expected"),
    [
        ("a-b", ["wait"], 2),
        ("a if b else num-beds", ["wait"], 5),
        ("4*num-beds", ["wait"], 28),
        ("A", [""], 5),
    ],
)
def test_a_formula_of_the_inputs_is_no_output(text, outputs, expected):
    domain = Domain.parse(dict.fromkeys(["a", "b", "num-beds"], (0, 9)))
    assert parse_cost(text, domain, outputs)(np.array([[5.0, 3, 7]])).tolist() == [expected]
