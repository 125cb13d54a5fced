"""Each analysis takes the features that the table says, and refuses the others before it compiles anything."""

import functools

import pytest

import jaxpop as jp
from experiments import feature_pairs
from experiments.feature_pairs import CALLS, MODELS, is_taken
from experiments.manual.blocks import ROOT
from jaxpop.core import functional
from jaxpop.execution import kernel
from jaxpop.study.records import ANALYSES
from jaxpop.systems.features import FEATURES, NEEDS


class WorkBegins(Exception):
    pass


def begin(*_):
    raise WorkBegins


@functools.cache
def model_with(feature):
    return MODELS[feature][0]()


def test_the_table_covers_every_analysis_of_a_model():
    reading_only = {"tipping", "basin_entropy", "uncertainty_exponent", "wada"}
    assert set(ANALYSES) - reading_only <= set(NEEDS) == set(CALLS) and set(MODELS) == {None, *FEATURES}


@pytest.mark.parametrize("feature", MODELS, ids=lambda feature: feature and feature.title)
def test_each_example_has_just_the_features_that_it_stands_for(feature):
    found = {each for each in FEATURES if each.refusal(model_with(feature), "")}
    assert found == {feature, *MODELS[feature][1]} - {None}


@pytest.mark.parametrize("feature", MODELS, ids=lambda feature: feature and feature.title)
def test_every_pair(feature, monkeypatch):
    monkeypatch.setattr(kernel, "_prepared", begin)
    monkeypatch.setattr(functional, "_run", begin)
    for analysis, call in CALLS.items():
        with pytest.raises(WorkBegins if is_taken(analysis, feature) else jp.InputError) as raised:
            call(model_with(feature))
        assert raised.type is WorkBegins or f"jp.{analysis.split()[0].partition('(')[0]}" in str(raised.value)


def test_the_manual_has_the_table():
    assert feature_pairs.table() in (ROOT / "docs/which-analysis.md").read_text("utf-8")
