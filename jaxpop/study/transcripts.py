"""The [model] section that says the same as a model file."""

from jaxpop.formats.model_files.transcript import Transcript
from jaxpop.study.models import SOLVERS


def as_section(transcript: Transcript) -> dict[str, object]:
    declarations: dict[str, object] = dict(transcript.declarations)
    if solver := transcript.declarations.get("solver"):
        method = next(name for name, kind in SOLVERS.items() if type(solver) is kind)
        settings = {key: value for key, value in vars(solver).items() if value is not None}
        declarations["solver"] = {"method": method, **settings}
    ranges = declarations.pop("ranges", None)
    section = {
        "kind": transcript.kind,
        "reactions": list(transcript.reactions),
        "state": transcript.state,
        "params": transcript.params,
        "equations": transcript.equations,
        "helpers": transcript.helpers,
        **declarations,
        "ranges": ranges,
    }
    return {key: value for key, value in section.items() if value}
