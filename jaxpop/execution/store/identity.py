"""What makes two runs the same run, and how to say where they differ."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Iterator, Mapping
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import jax
import numpy as np

from jaxpop.core.model import Model
from jaxpop.core.program import Program
from jaxpop.ensembles import Ensemble
from jaxpop.execution.runner import Runner

_MOST_MEMBERS_COMPARED = 2**18
_MOST_DIFFERENCES = 6
_NOT_COMPARED = ("versions", "complete", "format_version")
_MEANINGS = {
    "rule": "the rule differs",
    "diffusion": "the diffusion differs",
    "derived": "the functions in the ensemble's derive() differ",
    "work": "a function, array or time given to the analysis differs",
}


def fingerprints(model: Model, ensemble: Ensemble, work: Any) -> str:
    """Digests of what provenance cannot spell out, as JSON. `work` is all else that the result depends on."""
    return json.dumps(
        {**_equations(model), "derived": _digest(_derived_values(model, ensemble)), "work": _digest(_parts(work, {}))}
    )


def _equations(model: Model) -> dict[str, str]:
    diffusion = model.diffusion_program(np.float64)
    return {
        "rule": model.program(np.float64).fingerprint(),
        "diffusion": diffusion.program.fingerprint() if diffusion else "",
    }


def _digest(parts: Iterator[Any]) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(hashlib.sha256(part if isinstance(part, bytes) else repr(part).encode()).digest())
    return total.hexdigest()


def _derived_values(model: Model, ensemble: Ensemble) -> Iterator[bytes]:
    """A derived function is known by what it gives: for every member, or a scattered set of a vast ensemble."""
    if ensemble.derived:
        members = np.arange(min(ensemble.size, _MOST_MEMBERS_COMPARED))
        if ensemble.size > len(members):
            members = (members * (5**0.5 - 1) / 2 % 1 * (ensemble.size - 1)).astype(np.int64)
        for piece in np.array_split(members, -(-len(members) // 4096)):
            state, swept = ensemble.inputs(model, piece)
            yield from (values.tobytes() for values in (state, *swept.values()))


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[Any]:
    """The numbers and programs that `value` holds or closes over."""
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic | np.dtype):
        yield value
    elif isinstance(value, Program):
        yield value.fingerprint()
    elif isinstance(value, Model):
        yield _equations(value), value.describe()
    elif isinstance(value, Ensemble):
        yield value.describe()
    elif isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        yield from (value.shape, np.asarray(value).tobytes())
    elif not isinstance(value, Runner) and id(value) not in seen:
        seen[id(value)] = value  # held, so that no later object takes its id
        for part in _contents(value):
            yield from _parts(part, seen)


def _contents(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__self__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, CellType):
        with contextlib.suppress(ValueError):  # a variable that was never assigned
            return [value.cell_contents]
    if isinstance(value, FunctionType):
        home = (value.__module__ or "").partition(".")[0]
        if home in ("jax", "numpy", "scipy"):
            return [value.__qualname__]
        if home == "jaxpop":
            return [value.__closure__]
        read = [value.__globals__.get(name) for name in value.__code__.co_names]
        return [value.__code__, value.__defaults__, value.__closure__, read]
    if type(value).__module__.startswith("jaxpop."):
        # What is cached depends on what has run, and not on what the object is.
        held = getattr(value, "__dict__", {}).items()
        kind = type(value)
        return [
            kind.__name__,
            *(v for k, v in held if not isinstance(getattr(kind, k, None), functools.cached_property)),
        ]
    return []


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """How a store's attributes differ from those of the run at hand, in words."""
    found = [
        text
        for name, value in wanted.items()
        if name not in (*_NOT_COMPARED, "fingerprints")
        for text in _compare(name, _parsed(stored.get(name)), _parsed(value))
    ]
    if "fingerprints" in wanted and stored.get("analysis") == wanted.get("analysis"):
        old, new = _parsed(stored.get("fingerprints", "{}")), _parsed(wanted["fingerprints"])
        for name, meaning in _MEANINGS.items():
            # The last two also follow from any difference that is already named.
            if old.get(name) != new[name] and (name in ("rule", "diffusion") or not found):
                found.append(meaning)
        if old != new and stored.get("versions") != wanted.get("versions"):
            versions = _compare("versions", _parsed(stored.get("versions")), _parsed(wanted.get("versions")))
            found.append(f"another version may trace the same code differently ({', '.join(versions)})")
    return found[:_MOST_DIFFERENCES]


def _parsed(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(("{", "[")):
        with contextlib.suppress(ValueError):
            return json.loads(value)
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _compare(name: str, old: Any, new: Any) -> Iterator[str]:
    if json.dumps(old) == json.dumps(new):
        return
    if isinstance(old, dict) and isinstance(new, dict) and dict(old) != dict(new):
        for key in {**old, **new}:
            yield from _compare(f"{name}.{key}", old.get(key), new.get(key))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, (a, b) in enumerate(zip(old, new)):
            yield from _compare(f"{name}[{index}]", a, b)
    elif name.endswith(".sha256"):
        yield f"{name.removesuffix('.sha256')} has other values"
    else:
        yield f"{name} is {old!r:.60} in the store and {new!r:.60} now"
