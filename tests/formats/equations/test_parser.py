import contextlib
import math
import re

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from jaxpop.errors import InputError
from jaxpop.formats.equations.formula import constant


def value(text):
    return constant(text, "The expression")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4), ("2^3^2", 512), ("2**3^2", 512), ("2^-1", 0.5), ("2^-1*4", 2), ("2*3^2", 18), ("1 + 2^2", 5),
        ("-2^-2", -0.25), ("8/4/2", 1), ("8 - 4 - 2", 2), ("2*-3", -6), ("7 % 4 * 2", 6), ("-7 % 4", 1),
        ("3 − 1", 2), ("3 – 1", 2), ("2 × 3 · 4 ⋅ 5 ∗ 6", 720), ("6 ÷ 4", 1.5), ("1e−3", 0.001), ("-3²", -9),
        ("2⁻¹", 0.5), ("2^{1 + 1}", 4), ("2*[1 + 2]", 6), ("√(9)", 3), ("ﬂoor(2.5)", 2), ("1\u00a0+\u200b\n2", 3),
        ("Exp(0) + LN(1)", 1), ("e^2", math.exp(2)), ("2*π", 2 * math.pi), (".5 + 5.", 5.5), ("007", 7),
        ("1 < 2 < 3", 1), ("3 > 2 > 2", 0), ("2 ≤ 2", 1), ("not 1 > 2", 1), ("1 < 2 & 2 < 1", 0), ("1 or 0 and 0", 1),
        ("(1 < 2) + (1 < 2)", 2), ("1 if 0 else 2 if 1 else 3", 2), ("if(1 > 2, 1/0, 5)", 5), ("max(1, 3, 2)", 3),
        ("sum([1, 2, 3]^2)", 14), ("[1, 2] @ [3, 4]", 11), ("[[1, 2], [3, 4]][1, 0]", 3), ("heaviside(0)", 1),
    ],
)  # fmt: skip
def test_known_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"), ("1 +", "ends too early"), ("2(3)", "sign is missing"), ("2 3", "sign is missing"),
        ("(1 + 2", "column 1: this '(' is never closed"), ("1 + 2)", "column 6"), ("0,5", "decimals with a point"),
        ("2*(0,5)", "decimals with a point"), ("exp(0,5)", "takes 1 argument"), ("min(2, 0,5)", "decimal comma"),
        ("1 = 1", "right-hand side"), ("|2|", "abs(x)"), ("epx(1)", "Did you mean 'exp'"), ("exp", "brackets"),
        ("1/0", "not a finite"), ("9^9^9^9", "not a finite"), ("(-8)^0.5", "not a finite"), ("1e999", "too large"),
        ("1 if 2", "no 'else'"), ("[1, 2][2]", "from 0 to 1"), ("[1, 2] + [1, 2, 3]", "do not fit"), ("2ⁿ", "'ⁿ'"),
        ("__import__('os')", "cannot be used"), ("(1).real", "cannot be used"), ("open(1)", "Unknown function"),
        ("(" * 3000 + "1" + ")" * 3000, "levels deep"), ("-" * 5000 + "1", "levels deep"), ("2^" * 999 + "2", "deep"),
        ("[1, 2]" + "[0]" * 999, "levels deep"), ("1+" * 5000 + "1", "limit is 10,000"),
    ],
    ids=lambda text: ascii(text[:20]),
)  # fmt: skip
def test_faults_are_named(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        value(text)


def test_a_long_sum_is_not_deep():
    assert value(" + ".join(["2*1"] * 1500)) == 3000


def test_the_deepest_nesting_allowed_can_be_evaluated():
    assert value("abs(" * 98 + "-1" + ")" * 98) == 1


# Flat strings, so that precedence and not the brackets decides the value. Python has that of mathematics.
arithmetic = st.recursive(
    st.sampled_from(["0.5", "2.0", "3.0", "1.25", "7e-1"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", "-", "*", " / ", "**"]), inner).map("".join),
        inner.map("-{}".format),
        inner.map("({})".format),
        st.tuples(st.sampled_from(["sin", "exp", "atan"]), inner).map(lambda call: "{}({})".format(*call)),
        st.tuples(inner, inner, inner, inner).map(lambda parts: "({} if {} < {} + 0.123 else {})".format(*parts)),
    ),
    max_leaves=12,
)


@settings(max_examples=300)
@given(arithmetic)
def test_it_agrees_with_python_however_the_signs_are_typed(text):
    try:
        expected, found = eval(text, vars(math).copy()), value(text)
    except (ArithmeticError, TypeError, ValueError) as error:
        assert not isinstance(error, InputError) or "finite" in str(error)
        assume(False)
    assert found == pytest.approx(expected, rel=1e-9)
    assert value(text.replace("**", "^").replace("*", "×").replace("-", "−")) == found


pieces = [*"()[]{},+-*/^%@<>=!&|²√.1 2x", "if", "else", "not", "max", "where", "sum", "e", "pi", "1e9", "[1,2]"]


@settings(max_examples=500)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(pieces), max_size=12).map("".join)))
def test_any_text_gives_a_value_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert isinstance(value(text), float | list)
