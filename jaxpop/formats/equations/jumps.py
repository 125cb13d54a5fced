"""Jumps and histories whose times, conditions and values are typed as text."""

from collections.abc import Collection, Mapping

from jaxpop.formats.equations.formula import Formula
from jaxpop.formats.equations.vocabulary import Vocabulary


def _of_state(value: object, title: str, vocabulary: Vocabulary, entries: Collection[str]) -> object:
    is_text = isinstance(value, str) or (isinstance(value, list | tuple) and any(isinstance(v, str) for v in value))
    return Formula(value, title, vocabulary, (*entries, "t")) if is_text else value


def typed_values(given: object, title: str, vocabulary: Vocabulary, entries: Collection[str]) -> object:
    """New values by name, with a function for each text."""
    if not isinstance(given, Mapping):
        return given
    return {name: _of_state(v, f"The value of {name!r} in {title}", vocabulary, entries) for name, v in given.items()}


def typed_jumps(given: object, vocabulary: Vocabulary, state: Collection[str], params: Collection[str]) -> object:
    """The jumps with a function for each text. What is not a jump is left for the model to refuse."""

    def time(value: object, title: str) -> object:
        if isinstance(value, list | tuple):
            return [time(item, title) for item in value]
        return Formula(value, title, vocabulary, params) if isinstance(value, str) and value not in params else value

    def of_state(value: object, title: str) -> object:
        return _of_state(value, title, vocabulary, (*state, *params))

    def part(key: object, value: object, title: str) -> object:
        if key == "set":
            return typed_values(value, title, vocabulary, (*state, *params))
        return {"at": time, "every": time, "when": of_state}.get(str(key), lambda value, _: value)(
            value, f"`{key}` of {title}"
        )

    if not isinstance(given, list | tuple):
        return given
    return [
        {key: part(key, value, f"jump {number}") for key, value in jump.items()} if isinstance(jump, Mapping) else jump
        for number, jump in enumerate(given, start=1)
    ]
