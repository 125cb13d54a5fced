"""The [options] section: an analysis's own arguments, from their TOML form."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from jaxpop.errors import InputError
from jaxpop.study import values
from jaxpop.study.document import Section
from jaxpop.systems.model import Model

Reader = Callable[[Section, str, Model], Any]

# Of the options that all analyses take. Where the work runs and is stored is for the command line to say.
RUN_OPTIONS = {"dtype": str, "threads": int, "chunk_size": int}


def quantity(section: Section, key: str, model: Model) -> Any:
    return values.quantity(model, section.data[key], f"The expression for {key!r}")


def function(section: Section, key: str, model: Model) -> Any:
    return values.formula(model, section.data[key], f"The expression for {key!r}")


def quantities(section: Section, key: str, model: Model) -> dict[str, Any]:
    """One expression, a list of them, or a table that names each."""
    given = section.data[key]
    if not isinstance(given, dict):
        given = {str(text): text for text in (given if isinstance(given, list) else [given])}
    return {name: values.quantity(model, text, f"The expression for {key!r}") for name, text in given.items()}


def functions(section: Section, key: str, model: Model) -> dict[str, Any]:
    inner = section.section(key)
    return {name: function(inner, name, model) for name in inner.data}


def entry(section: Section, key: str, model: Model) -> str:
    section.text(key)
    return section.names(key, values.names_of(model))[0]


def entries(section: Section, key: str, model: Model) -> list[str]:
    return section.names(key, values.names_of(model))


def number(section: Section, key: str, model: Model) -> Any:
    return values.number(section, key)


def numbers(section: Section, key: str, model: Model) -> dict[str, Any]:
    return values.numbers(section.section(key))


def ends(section: Section, key: str, model: Model) -> tuple[Any, Any]:
    return values.ends(section, key)


def spaced(section: Section, key: str, model: Model) -> Any:
    return values.spaced(section, key)


def by_entry(read: Callable[[Section, str], Any]) -> Reader:
    """A table with the model's names as its keys."""

    def reader(section: Section, key: str, model: Model) -> dict[str, Any]:
        inner = section.section(key).rename(values.names_of(model))
        return {name: read(inner, name) for name in inner.data}

    return reader


def either(if_table: Reader, otherwise: Reader) -> Reader:
    return lambda section, key, model: (if_table if isinstance(section.data[key], dict) else otherwise)(
        section, key, model
    )


def read_options(
    section: Section, known: Mapping[str, inspect.Parameter], readers: Mapping[str, Reader], model: Model
) -> dict[str, Any]:
    """Options without a reader of their own are numbers or words, which the analysis checks."""
    section.only((*known, *RUN_OPTIONS))
    missing = [
        name for name, parameter in known.items() if parameter.default is parameter.empty and name not in section
    ]
    if missing:
        raise section.error(f"this analysis needs {' and '.join(missing)}. Give a value under [options].")
    options = {}
    for key, value in section.data.items():
        annotation = str(known[key].annotation if key in known else RUN_OPTIONS[key])
        with section.at(key):
            if key in readers:
                options[key] = readers[key](section, key, model)
            elif "bool" in annotation:
                if not isinstance(value, bool):
                    raise InputError(f"{key} must be true or false, without quotes, not {value!r:.60}.")
                options[key] = value
            elif "str" not in annotation and ("float" in annotation or "int" in annotation):
                options[key] = values.number(section, key)
            elif "str" in annotation and not isinstance(value, str):
                options[key] = section.names(key, ()) if isinstance(value, list) else section.text(key)
            else:
                options[key] = value
    return options
