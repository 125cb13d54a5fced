"""Choose the reader of a model file by its name."""

import dataclasses
import os
from pathlib import Path
from typing import Literal

from jaxpop.doubts import gathered
from jaxpop.errors import InputError
from jaxpop.formats.model_files import sbml, xpp
from jaxpop.formats.model_files.transcript import Transcript
from jaxpop.systems.model import Model

_READERS = {".ode": xpp.transcribe, ".xml": sbml.transcribe, ".sbml": sbml.transcribe}


def is_model_file(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in _READERS


def has_reactions(path: str | os.PathLike[str]) -> bool:
    """Whether its format has, so that it can be read as stochastic."""
    return _READERS.get(Path(path).suffix.lower()) is sbml.transcribe


def transcribe(path: str | os.PathLike[str], kind: str | None = None) -> Transcript:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f'The path must be text, such as "model.xml", not {path!r:.60}.')
    if not is_model_file(path):
        raise InputError(f"{path} is not named as a model file. End it in .ode for XPP, or in .xml or .sbml for SBML.")
    with gathered() as doubts:
        transcript = _READERS[Path(path).suffix.lower()](path, kind)
    return dataclasses.replace(transcript, doubts=doubts)


def model_of(transcript: Transcript, path: str | os.PathLike[str]) -> Model:
    """With errors that name the file."""
    try:
        return transcript.model()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_model(path: str | os.PathLike[str], kind: Literal["flow", "map", "stochastic"] | None = None) -> Model:
    """A model from an XPP or SBML file, under the file's own names. The file is parsed, and never run.

    What jaxpop does not support is refused, with its name and line. SBML needs the extra `sbml`.

    Args:
        path: a file that ends in .ode (XPP), or in .xml or .sbml (SBML Level 2 or 3).
        kind: by default what the file says, which for SBML is "flow". "stochastic" reads SBML's reactions as the
            exact stochastic process.

    Returns:
        A model like those of `jp.from_equations` and `jp.from_reactions`. What the file computes from its variables
        and parameters becomes helpers, which `jp.simulate(model, of=[...])` reads.
    """
    return model_of(transcribe(path, kind), path)
