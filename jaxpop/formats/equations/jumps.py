"""Jumps whose times, conditions and values are typed as text."""

from collections.abc import Collection, Mapping

from jaxpop.formats.equations.formula import Formula
from jaxpop.formats.equations.vocabulary import Vocabulary


def typed_jumps(given: object, vocabulary: Vocabulary, state: Collection[str], params: Collection[str]) -> object:
    """The jumps with a function for each text. What is not a jump is left for the model to refuse."""

    def time(value: object, title: str) -> object:
        if isinstance(value, list | tuple):
            return [time(item, title) for item in value]
        return Formula(value, title, vocabulary, params) if isinstance(value, str) and value not in params else value

    def of_state(value: object, title: str) -> object:
        is_text = isinstance(value, str) or (isinstance(value, list | tuple) and any(isinstance(v, str) for v in value))
        return Formula(value, title, vocabulary, (*state, *params, "t")) if is_text else value

    def part(key: object, value: object, title: str) -> object:
        if key == "set" and isinstance(value, Mapping):
            return {name: of_state(text, f"The value of {name!r} in {title}") for name, text in value.items()}
        return {"at": time, "every": time, "when": of_state}.get(str(key), lambda value, _: value)(
            value, f"`{key}` of {title}"
        )

    if not isinstance(given, list | tuple):
        return given
    return [
        {key: part(key, value, f"jump {number}") for key, value in jump.items()} if isinstance(jump, Mapping) else jump
        for number, jump in enumerate(given, start=1)
    ]
