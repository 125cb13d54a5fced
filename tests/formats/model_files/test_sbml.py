"""What the parts of an SBML model mean."""

import math
from pathlib import Path

import pytest

import jaxpop as jp
from jaxpop.ensembles.base import checked_ensemble
from jaxpop.formats.model_files.sbml import transcribe
from tests.formats.model_files import sbml_files as sbml
from tests.formats.model_files.sbml_files import (
    CELL,
    DECAY,
    assigned,
    compartment,
    function,
    initial,
    parameter,
    rate,
    reaction,
    read,
    slopes,
    species,
    value,
)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


FORMULAS = {
    "x - (y - 1)": 0, "x/(y/4)": 8 / 3, "-x^2": -4, "(-x)^2": 4, "(x^y)^2": 64, "x^-1": 0.5, "x - -y": 5,
    "-(x + y)*2": -10, "plus()": 0, "times()": 1, "plus(x)": 2, "times(x, y, 4)": 24, "min(x)": 2, "max(1, y, x)": 3,
    "root(3, 8)": 2, "sqrt(9)": 3, "log(100)": 2, "log(y, 81)": 4, "ln(exponentiale)": 1, "ceil(-2.5)": -2,
    "rem(-7, y)": -1, "rem(7, -y)": 1, "quotient(-7, x)": -3, "factorial(y + 7)": 3628800,
    "sec(x)": 1 / math.cos(2), "coth(x)": 1 / math.tanh(2), "arccot(-x)": math.atan(-0.5),
    "arcsech(1/x)": math.acosh(2), "arccsc(x)": math.pi / 6, "pi": math.pi, "avogadro": 6.02214179e23,
    "lt(1, x, y)": 1, "lt(1, y, x)": 0, "eq(x, 2, y)": 0, "(x < y) + true": 2, "lt(gt(x, y), 1)": 1,
    "and()": 1, "or()": 0, "piecewise(1, false)": math.nan,
    "xor()": 0, "xor(true, true, x)": 1, "xor(x < y, y)": 0, "implies(false, false)": 1, "not(x) + 1": 1, "and(y)": 1,
    "(true || false) && false": 0, "piecewise(1, x > y, 5, y, 7)": 5, "piecewise(4)": 4,
    "-INF": -math.inf, "1/0": math.inf, "x < INF": 1, "NaN": math.nan, "x + time": 2, "1.1e-5 == 0.000011": 1,
    '<cn type="rational">1<sep/>4</cn>': 0.25,
    "<apply><root/><cn>16</cn></apply>": 4,
    "<apply><log/><cn>1000</cn></apply>": 3,
    "<semantics><ci>x</ci><annotation>a note</annotation></semantics>": 2,
    f"<apply><plus/>{'<ci>x</ci>' * 300}</apply>": 600,
}  # fmt: skip


@pytest.mark.parametrize("formula", FORMULAS, ids=lambda formula: formula[:30])
def test_mathematics(formula):
    found = read(parameter("x", 2), parameter("y", 3), parameter("z"), assigned("z", formula))
    assert value(found, "z") == pytest.approx(FORMULAS[formula], rel=1e-14, nan_ok=True)


def test_a_function_binds_its_arguments_and_not_the_models_names():
    functions = function("less", "lambda(x, y, x - y)"), function("swapped", "lambda(x, y, 2*less(y, x))")
    found = read(*functions, parameter("x", 2), parameter("y", 3), rate("x", "swapped(x + 5, y)"))
    assert slopes(found) == {"x": -8}


@pytest.mark.parametrize("name", ["log", "max", "delay", "rateOf", "time", "pi"])
def test_a_function_and_its_argument_may_have_the_name_of_a_symbol(name):
    body = f"<lambda><bvar><ci>{name}</ci></bvar><apply><minus/><ci>{name}</ci></apply></lambda>"
    found = read(function(name, body), parameter("x", 2), rate("x", f"<apply><ci>{name}</ci><ci>x</ci></apply>"))
    assert slopes(found) == {"x": -2}


def test_a_species_is_a_concentration_unless_it_has_only_substance_units():
    found = read(
        CELL,
        compartment("point", None, spatialDimensions=0),
        species("A", initialAmount=6),
        species("B", substance=True, initialConcentration=5),
        species("C", "point", initialAmount=1),
        species("D", boundary=True, initialConcentration=7),
        reaction("R", {"A": 2, "D": 1}, {"A": 0.5, "B": 1, "C": 3}, "A*D"),
    )
    assert found.state == {"A": 3, "B": 10, "C": 1}
    assert found.params == {"cell": 2, "D": 7}
    assert slopes(found) == {"A": -1.5 * 21 / 2, "B": 21, "C": 63}


def test_conversion_factors_and_named_stoichiometries():
    found = read(
        CELL,
        species("A", initialAmount=1),
        species("B", initialAmount=1, conversionFactor="own"),
        parameter("own", 5, True),
        parameter("common", 3, True),
        initial("count", "2*own"),
        reaction("R", {"A": "count"}, {"B": 1}, "1"),
        reaction("Q", {}, {"B": 1}, "R + count"),
        conversionFactor="common",
    )
    assert slopes(found) == {"A": -15, "B": 30}
    assert slopes(found, own=1) == {"A": -3, "B": 2}


def test_a_local_parameter_hides_a_global_one_in_its_own_reaction_only():
    found = read(*DECAY, reaction("feed", {}, {"A": 1}, "k*own + A", {"k": 10, "own": 2, "A": 4}))
    assert found.params == {"cell": 2, "k": 0.5, "feed_k": 10, "own": 2, "feed_A": 4}
    assert slopes(found) == {"A": (24 - 3) / 2}


def test_a_growing_compartment_dilutes_all_but_what_a_rule_sets():
    found = read(
        compartment("cell", 2, constant=False),
        species("A", initialConcentration=3),
        species("fixed", constant=True, initialConcentration=4),
        species("ruled", initialConcentration=5),
        parameter("speed"),
        rate("cell", "0.5"),
        rate("ruled", "1"),
        assigned("speed", "rateOf(A)"),
        reaction("R", {"A": 1}, {}, "A"),
    )
    assert slopes(found) == {"cell": 0.5, "A_amount": -3, "ruled": 1}
    assert [value(found, name, cell=4) for name in ("A", "fixed", "ruled")] == [1.5, 2, 5]
    assert value(found, "speed") == (-3 - 3 * 0.5) / 2


def test_constants_follow_their_parameters_and_starts_say_that_they_do_not():
    found = read(
        *DECAY,
        *map(parameter, ("double", "total", "ruled")),
        initial("total", "A + ruled"),
        initial("A", "double + 1"),
        initial("double", "2*k"),
        assigned("ruled", "10*A + time"),
    )
    assert found.state == {"A": 2}
    assert value(found, "double", k=4) == 8
    assert value(found, "total", A=9) == 22
    assert "The start of A is computed from double, but not anew in a sweep." in found.remarks


def test_changing_what_a_start_was_computed_from_gives_a_warning():
    model = jp.read_model(sbml.write(*DECAY, initial("A", "6*k")))
    with pytest.warns(jp.JaxpopWarning, match="start of A .* change of k"):
        model.replace(k=1)
    with pytest.warns(jp.JaxpopWarning, match="start of A .* change of k"):
        checked_ensemble(model, jp.grid(k=[1, 2]))
    assert checked_ensemble(model.replace(k=0.5, cell=1), jp.grid(k=[1, 2]).derive(A=lambda v: 6 * v.k)).size == 2


def test_awkward_identifiers_change_nothing_and_stay_readable():
    names = ("pi", "exp", "where", "lambda", "lambda_", "_k", "index", "e", "t", "not")
    law = "<apply><plus/>" + "".join(f"<ci>{name}</ci>" for name in names) + "</apply>"
    with pytest.warns(jp.JaxpopWarning, match="called t_"):
        found = read(
            *(parameter(name, number) for number, name in enumerate(names, start=1)),
            parameter("_x", 0),
            parameter("total"),
            assigned("total", law),
            rate("_x", "total + piecewise(exp(0), time < 5, 0) + cos(pi)"),
        )
    assert [value(found, name) for name in (*names[:-2], "t_", "not_")] == list(range(1, 11))
    assert list(found.model().state) == ["x_x"]
    assert slopes(found) == {"x_x": 55}


def test_a_model_in_which_nothing_changes_runs():
    model = jp.read_model(sbml.write(parameter("big", "INF"), parameter("clock"), assigned("clock", "2*time")))
    assert jp.simulate(model, time=3, of=["clock", "-big"]).final.values.tolist() == [6, -math.inf]


LEVEL_2 = f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model name="Café">
<notes><p>Not XHTML</p></notes>
<listOfCompartments><compartment id="c" size="2"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="c" initialAmount="4"/><species id="B" compartment="c" initialAmount="0"/>
</listOfSpecies>
<listOfReactions><reaction id="R"><listOfReactants><speciesReference species="A"/></listOfReactants>
<listOfProducts><speciesReference species="B"><stoichiometryMath>{sbml.math("A + 1")}</stoichiometryMath>
</speciesReference></listOfProducts>
<kineticLaw>{sbml.math("k*A")}<listOfParameters><parameter id="k" value="3"/></listOfParameters></kineticLaw>
</reaction></listOfReactions></model></sbml>"""


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_level_2_however_it_was_saved(encoding):
    Path("old.xml").write_text("\n" + LEVEL_2, encoding, newline="\r\n")
    assert slopes(transcribe("old.xml")) == {"A": -3, "B": 9}


def test_a_stochastic_model_counts_molecules_of_a_concentration():
    path = sbml.write(*DECAY, sbml.event("time >= 1", {"A": "A + 1"}))
    result = jp.simulate(jp.read_model(path, kind="stochastic"), jp.sample(4000), time=1, of="A*cell")
    survival = math.exp(-0.5)
    assert set(result.final.values.ravel()) == set(range(2, 9))
    assert result.final.mean() == pytest.approx(
        2 + 6 * survival, abs=4 * math.sqrt(6 * survival * (1 - survival) / 4000)
    )


def test_a_net_rate_that_is_marked_irreversible_gives_a_warning():
    exchange = sbml.reaction("R", {"A": 1}, {"B": 1}, "cell*(k*A - k*B)")
    with pytest.warns(jp.JaxpopWarning, match="net rate.*'R'"):
        jp.read_model(sbml.write(*DECAY, sbml.species("B", initialAmount=0), exchange), kind="stochastic")


def test_amounts_that_are_not_counts_give_a_stochastic_model_a_warning():
    units = [sbml.unit("mmol", "mole", -3), sbml.unit("dozen", "item", 0, 12), sbml.unit("one", "mole", -24, 1.66)]
    for name, words in {"mole": "mole", "mmol": "0.001 mole", "gram": "gram", "dozen": "12 item"}.items():
        own = sbml.species("A", initialAmount=6, substanceUnits=name)
        for elements, given in [(DECAY, name), ((DECAY[0], own, *DECAY[2:]), "item")]:
            with pytest.warns(jp.JaxpopWarning, match=f"in units of {words}, but"):
                sbml.read(*units, *elements, kind="stochastic", substanceUnits=given)
    for name, kind in [("item", "stochastic"), ("one", "stochastic"), ("mole", "flow")]:
        sbml.read(*units, *DECAY, kind=kind, substanceUnits=name)


def test_an_event_with_a_delay_of_zero_has_none():
    parts = [parameter("x", 0, constant=False), rate("x", "1")]
    delayed = sbml.event("time > 1", {"x": "5"}, sbml.tag("delay", sbml.math("0")))
    assert read(*parts, delayed).declarations == read(*parts, sbml.event("time > 1", {"x": "5"})).declarations


def test_level_2_may_declare_a_layout_and_write_rate_of_as_a_function():
    mathml = 'math xmlns="http://www.w3.org/1998/Math/MathML"'
    Path("old.xml").write_text(f"""
    <sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4" layout:required="false"
     xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"><model>
    <listOfFunctionDefinitions><functionDefinition id="speed"><annotation>
    <symbols xmlns="http://sbml.org/annotations/symbols" definition="http://en.wikipedia.org/wiki/Derivative"/>
    </annotation><{mathml}><lambda><bvar><ci>a</ci></bvar><notanumber/></lambda></math></functionDefinition>
    </listOfFunctionDefinitions><listOfParameters>
    <parameter id="x" value="3" constant="false"/><parameter id="y" value="0" constant="false"/></listOfParameters>
    <listOfRules><rateRule variable="x"><{mathml}><ci>x</ci></math></rateRule>
    <rateRule variable="y"><{mathml}><apply><ci>speed</ci><ci>x</ci></apply></math></rateRule></listOfRules>
    </model></sbml>""")
    assert slopes(transcribe("old.xml")) == {"x": 3, "y": 3}
