"""SBML's events, alone and together."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.systems.jumps import at_opening
from tests.formats.model_files.sbml_files import (
    DECAY,
    assigned,
    compartment,
    event,
    parameter,
    rate,
    read,
    species,
    value,
    write,
)

PAIR = (parameter("x", 1), parameter("y", 2))


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def after(transcript, **changes):
    """What its one jump sets."""
    (jump,) = transcript.declarations["jumps"]
    return {name: value(transcript, text, **changes) for name, text in jump["set"].items()}


@pytest.mark.parametrize(("before", "expected"), [(True, {"x": 2, "y": 10}), (False, {"x": 2, "y": 20})])
def test_events_of_one_moment_take_their_values_from_when_they_say(before, expected):
    events = event("time > 1", {"x": "y"}), event("time > 1", {"y": "tenfold"}, before=before)
    assert after(read(*PAIR, parameter("tenfold"), assigned("tenfold", "10*x"), *events)) == expected


@pytest.mark.parametrize(("persistent", "y"), [(True, 7), (False, 2)])
def test_an_event_that_is_not_persistent_is_called_off(persistent, y):
    events = event("x > 3", {"x": "0"}), event("x > 3", {"y": "7"}, persistent=persistent)
    assert after(read(*PAIR, *events), x=3.5) == {"x": 0, "y": y}


def test_an_event_at_the_start_follows_the_parameters():
    found = read(*PAIR, event("y > 1", {"x": "5*y"}, initially=False), event("true", {"x": "-1"}))
    assert [after(found, y=y) for y in (0, 3)] == [{"x": 1}, {"x": 15}]


def test_a_compartment_that_jumps_keeps_the_amounts():
    found = read(
        compartment("cell", None, constant=False),
        species("A", initialConcentration=3),
        species("ruled", initialConcentration=5),
        *PAIR,
        assigned("cell", "2*x"),
        rate("ruled", "1"),
        event("time >= 1", {"x": "4"}),
    )
    assert after(found) == {"x": 4, "ruled": 1.25}
    assert value(found, "A", x=4) == 0.75


def test_a_stochastic_trigger_on_time_becomes_a_time():
    found = read(*DECAY, event("2*k < time", {"A": "1"}), kind="stochastic")
    assert 1 < value(found, found.declarations["jumps"][0]["at"]) < 1 + 1e-9


def test_events_set_each_other_off_at_the_start_in_any_order():
    path = write(
        *(parameter(name, 0) for name in "abcd"),
        event("b == 1", {"c": "1"}),
        event("a", {"b": "1", "a": "0"}),
        event("a > 0.5", {"d": "1"}),
        *(event(f"c > {never}", {"d": "-1"}) for never in (2, 3)),
        event("time >= 0", {"a": "1"}, initially=False),
    )
    model = jp.read_model(path)
    s = model.layout.record(map(jnp.asarray, model.state.values()))
    assert at_opening(model.jumps, s, model.parameter_layout.record([]), jnp.zeros(()))[:4] == [0, 1, 1, 1]


def test_events_that_meet_with_different_triggers_read_what_was_there_before():
    path = write(*PAIR, parameter("T", 2), event("time >= 2", {"x": "5"}), event("time == T", {"y": "10*x"}))
    assert np.array_equal(jp.simulate(jp.read_model(path), time=3).final, [5, 10])
