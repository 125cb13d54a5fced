"""The records agree with the functions that they describe."""

import inspect

import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.execution.runner import Options
from jaxpop.report.figures import options_of
from jaxpop.study.options import RUN_OPTIONS
from jaxpop.study.records import ANALYSES, described

EXAMPLES = {title: (name, call) for name, record in ANALYSES.items() for title, call in record.examples.items()}


def keywords(function):
    """Its arguments after the model and the ensemble, or after the result that it reads."""
    parameters = inspect.signature(function).parameters
    names = [name for name, parameter in parameters.items() if parameter.kind is not parameter.VAR_KEYWORD]
    return names[2:] if "model" in parameters else names[1:]


def test_every_public_analysis_has_a_record():
    functions = {name: getattr(jp, name) for name in jp.__all__ if inspect.isfunction(getattr(jp, name))}
    assert set(ANALYSES) == {name for name, f in functions.items() if f.__module__.startswith("jaxpop.analyses.")}


def test_every_public_figure_is_reached_from_a_record():
    assert {figure.function for record in ANALYSES.values() for figure in record.figures} == set(jp.plot.__all__)


@pytest.mark.parametrize("name", ANALYSES)
def test_options_are_those_of_the_signature(name):
    own = keywords(getattr(jp, name))
    sweep = keywords(jp.basin_sweep)
    # A study runs the census for these, so it takes the census's options too.
    with_census = {
        "tipping": sweep,
        "basin_entropy": [*own, *sweep[1:], "along"],
        "uncertainty_exponent": [*own, *sweep[1:], "along"],
        "minimal_shock": [*own, "attractors"],
        **{name: [*own, *sweep[1:], "along"] for name in ("wada", "phase_portrait")},
        **{name: [*own[1:], *sweep[1:], "along"] for name in ("resilience", "edge_states")},  # it has the starts
    }
    assert list(ANALYSES[name].options) == with_census.get(name, own)


def test_run_options_are_those_of_every_analysis():
    assert set(RUN_OPTIONS) < set(Options.__annotations__)


@pytest.mark.parametrize("title", EXAMPLES)
def test_each_example_runs_with_the_options_given(title, tmp_path):
    name, example = EXAMPLES[title]
    result = example(threads=1, progress=False)
    reported = described(result)
    assert reported.finding is ANALYSES[name] and reported.answer().endswith(".")
    assert all(set(drawing.options) <= set(options_of(drawing.function)) for drawing in reported.drawings())
    result.to_netcdf(tmp_path / "plain.nc")
    xr.testing.assert_identical(jp.load(tmp_path / "plain.nc"), result)
    with pytest.raises(jp.InputError, match="dtype"):
        example(dtype="int8")
