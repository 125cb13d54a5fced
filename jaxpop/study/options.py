"""The [options] section: an analysis's own arguments, from their TOML form."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import numpy as np

from jaxpop.errors import InputError
from jaxpop.formats.equations.formula import Formula, Numbers
from jaxpop.formats.equations.quantities import formula_of
from jaxpop.hints import Quantity
from jaxpop.study import values
from jaxpop.study.document import Section
from jaxpop.study.syntax import Value
from jaxpop.systems.model import Model

Reader: TypeAlias = Callable[[Section, str, Model], object]
"""Turns the value at one key into an argument. Whether the analysis can use it is for the analysis to check."""


def as_written(section: Section, key: str, model: Model) -> Value:
    return section.data[key]


def flag(section: Section, key: str, model: Model) -> bool:
    value = section.data[key]
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, without quotes, not {value!r:.60}.")
    return value


def words(section: Section, key: str, model: Model) -> str | list[str]:
    """A word, or a list of them."""
    value = section.data[key]
    if isinstance(value, str):
        return value
    return section.names(key, ()) if isinstance(value, list) else section.text(key)


def quantity(section: Section, key: str, model: Model) -> Quantity:
    return values.quantity(model, section.data[key], f"The expression for {key!r}")


def function(section: Section, key: str, model: Model) -> Formula:
    return formula_of(model, section.data[key], f"The expression for {key!r}")


def quantities(section: Section, key: str, model: Model) -> dict[str, Quantity]:
    """One expression, a list of them, or a table that names each."""
    given = section.data[key]
    if not isinstance(given, dict):
        given = {str(text): text for text in (given if isinstance(given, list) else [given])}
    return {name: values.quantity(model, text, f"The expression for {key!r}") for name, text in given.items()}


def functions(section: Section, key: str, model: Model) -> dict[str, Formula]:
    inner = section.section(key)
    return {name: function(inner, name, model) for name in inner.data}


def entry(section: Section, key: str, model: Model) -> str:
    section.text(key)
    return section.names(key, values.names_of(model))[0]


def entries(section: Section, key: str, model: Model) -> list[str]:
    return section.names(key, values.names_of(model))


def number(section: Section, key: str, model: Model) -> Numbers:
    return values.number(section, key)


def numbers(section: Section, key: str, model: Model) -> dict[str, Numbers]:
    return values.numbers(section.section(key))


def ends(section: Section, key: str, model: Model) -> tuple[Numbers, Numbers]:
    return values.ends(section, key)


def spaced(section: Section, key: str, model: Model) -> Numbers | np.ndarray:
    return values.spaced(section, key)


def by_entry(read: Callable[[Section, str], object]) -> Reader:
    """A table with the model's names as its keys."""

    def reader(section: Section, key: str, model: Model) -> dict[str, object]:
        inner = section.section(key).rename(values.names_of(model))
        return {name: read(inner, name) for name in inner.data}

    return reader


def either(if_table: Reader, otherwise: Reader) -> Reader:
    return lambda section, key, model: (if_table if isinstance(section.data[key], dict) else otherwise)(
        section, key, model
    )


numbers_by_entry = by_entry(values.number)

SPAN: Mapping[str, Reader] = {"time": number, "transient": number}
MEASURE: Mapping[str, Reader] = {**SPAN, "statistic": words}
SEED: Mapping[str, Reader] = {"seed": number}
BRANCH: Mapping[str, Reader] = {"parameter": entry, "between": ends}
# Of the options that all analyses take. Where the work runs and is stored is for the command line to say.
RUN_OPTIONS: Mapping[str, Reader] = {"dtype": words, "threads": number, "chunk_size": number}


def read_options(
    section: Section, own: Mapping[str, Reader], required: Iterable[str], model: Model
) -> dict[str, object]:
    """Each option of the section, by its reader in `own` or in `RUN_OPTIONS`."""
    readers = {**own, **RUN_OPTIONS}
    section.only(readers)
    if missing := [name for name in required if name not in section]:
        raise section.error(f"this analysis needs {' and '.join(missing)}. Give a value under [options].")
    options = {}
    for key in section.data:
        with section.at(key):
            options[key] = readers[key](section, key, model)
    return options
