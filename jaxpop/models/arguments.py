"""Checks that the factories share."""

from collections.abc import Collection, Mapping

from jaxpop.errors import InputError, whole_number
from jaxpop.systems.entries import as_numbers


def count(
    name: str, given: object, overrides: Mapping[str, object], arrays: Collection[str], default: int, least: int
) -> int:
    """A number of species or positions: as given, else the length of the first of `arrays` to be overridden."""
    if given is None:
        values = [as_numbers(entry, overrides[entry]) for entry in arrays if entry in overrides]
        given = next((len(value) for value in values if value.ndim), default)
    return whole_number(name, given, least)


def one_of(name: str, given: object, choices: Collection[int]) -> int:
    number = whole_number(name, given, min(choices))
    if number not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}, not {given!r}.")
    return number
