"""Typeset equations mean what was typed."""

import math
import random
import re
from xml.etree import ElementTree

import pytest

from jaxpop.formats.equations.vocabulary import Vocabulary
from jaxpop.models import CATALOG
from jaxpop.report.equations import typeset
from jaxpop.report.mathml import Typesetter
from jaxpop.study.document import Document
from jaxpop.study.models import build_model

VALUES = {"a": 1.3, "b": -0.7, "c": 2.1, "prey": 0.4}
SPELLED = {"−": "-", "\u2062": "*", "⋅": "*", "×": "*", "≤": "<=", "=": "==", "≠": "!="}
FORMS = [
    *(f"{{}} {sign} {{}}" for sign in ["+", "-", "*", "/", "+", "-", "*", "/", "%", "<", "<=", "==", "and", "or"]),
    *("{}*{}/{}*{}", "{}/{}/{}", "({})", "({})", "({})", "-{}", "(not {})", "({})**2", "2**{}", "max({}, {})"),
    "({} if ({}) else {})",
]


def as_read(part):
    """As Python. Only what can be seen groups anything: brackets, a fraction's bar, a raised exponent and a brace."""
    inner = [as_read(child) for child in part]
    if part.tag == "mfrac":
        return "(({})/({}))".format(*inner)
    if part.tag == "msup":
        assert [child.tag for child in part[0]] not in (["mfrac"], ["msup"])
        return "{}**({})".format(*inner)
    if part.tag == "mtable":
        return " else ".join(f"({as_read(row[0])}) {as_read(row[1])}" for row in part)
    return " ".join(inner) or {**SPELLED, "{": "", "otherwise": ""}.get(part.text, part.text or "").replace("\xa0", " ")


def read_back(text, names=VALUES):
    markup = Typesetter(names).piece(Vocabulary([*names, "t"]).read(text, "").tree).markup
    return as_read(ElementTree.fromstring(f"<math>{markup}</math>"))


def test_random_expressions_keep_their_value():
    chance = random.Random(0)

    def expression(depth):
        if not depth or chance.random() < 0.15:
            return chance.choice([*VALUES, "2", "0.5", "3e-7", "1e-5"])
        return chance.choice(FORMS).format(*(expression(depth - 1) for _ in range(4)))

    compared = 0
    for _ in range(600):
        text = expression(3)
        try:
            expected = eval(text, dict(VALUES))
        except ArithmeticError:
            continue
        if not re.search(r"e-.*%|%.*e-", text):  # a remainder magnifies the last digit
            assert math.isclose(eval(read_back(text), {**VALUES, "mod": lambda x, y: x % y}), expected, abs_tol=1e-9), (
                text
            )
            compared += 1
    assert compared > 300


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("((a*b)) + (c*(a*b))", "a*b+c*a*b"),
        ("a - (b - c) + (a - b)", "a-(b-c)+a-b"),
        ("a*-b - -c", "a*(-b)-(-c)"),
        ("-a^2 + (-a)^2", "-a**(2)+(-a)**(2)"),
        ("delay(a, b + c)", "a(t-(b+c))"),
        ("a[1:] + a[:-1, ::2] + laplacian(a[:])", "a[1:]+a[:-1,::2]+Δ(a[:])"),
    ],
)
def test_brackets_are_those_that_are_needed(text, expected):
    assert read_back(text).replace(" ", "") == expected


def test_names_that_would_look_alike_stay_as_typed():
    setter = Typesetter(["N1", "N_1", "alpha", "α", "beta_2"])
    assert [setter.name(name) for name in ("N1", "alpha")] == ["<mi>N1</mi>", "<mi>alpha</mi>"]
    assert re.fullmatch("<msub>.*β.*<mn>2</mn>.*</msub>", setter.name("beta_2"))


def section(**model):
    return typeset(*build_model(Document({"analysis": "simulate", "model": model}).top.section("model"), {}))


def test_every_part_of_a_model_is_shown():
    page = section(
        kind="flow",
        state={"N": 1},
        params={"tau": 1},
        equations={"N": "-past*(N<tau)"},
        helpers={"past": "delay(N, tau)"},
        history={"N": "1 + t"},
        jumps=[{"at": [1, "2*tau"], "set": {"N": 2}}, {"when": "N<tau", "set": {"N": "N/2"}}],
    )
    assert page.count('class="equation"') == 5 and "N<tau" not in page
    page = section(kind="stochastic", state={"N": 1}, reactions=[["N -> 2 N", "N"], [{"N": -1}, 3]])
    assert page.count("→") == 2 and "rate1" not in page


def test_a_huge_model_is_cut_short():
    names = [f"x{n}" for n in range(70)]
    equations = dict.fromkeys(names, "1") | {"x0": " + ".join(names * 3)}
    page = section(kind="map", state=dict.fromkeys(names, 1), equations=equations)
    assert page.count('class="equation"') == 60 and page.count("<code>") == 1 and "x69(t + 1) = 1" in page


def test_stock_models_are_typeset_where_their_notation_allows():
    plain = {name for name in CATALOG if "<math" not in section(name=name)}
    assert plain == {"adaptive_competition", "kolmogorov", "generalised_lotka_volterra"}
