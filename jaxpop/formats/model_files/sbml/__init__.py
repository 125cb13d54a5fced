"""Models from SBML, Levels 2 and 3."""

import importlib.util
import os

from jaxpop.errors import InputError
from jaxpop.formats.model_files.transcript import Transcript

__all__ = ["transcribe"]


def transcribe(path: str | os.PathLike[str], kind: str | None = None) -> Transcript:
    """The file's model as typed equations: a "flow", which is the default, or a "stochastic" process."""
    if kind not in (None, "flow", "stochastic"):
        raise InputError(f'{path} is SBML, which cannot be read as {kind!r:.40}. Give the kind "flow" or "stochastic".')
    if importlib.util.find_spec("libsbml") is None:
        raise InputError(f'{path} is SBML, which needs python-libsbml. Install it with: pip install "jaxpop[sbml]"')

    from jaxpop.formats.model_files.sbml.transcription import transcript_of

    return transcript_of(path, stochastic=kind == "stochastic")
