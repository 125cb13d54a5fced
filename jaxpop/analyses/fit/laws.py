"""The kinds of error by their names."""

from typing import Literal, TypeAlias

from jaxpop.analyses.fit.counts import NegativeBinomial, Poisson
from jaxpop.analyses.fit.likelihood import Likelihood, Lognormal, Normal
from jaxpop.errors import InputError, unknown_name

ErrorLaw: TypeAlias = Literal["normal", "lognormal", "poisson", "negative binomial"]


_LAWS: dict[str, type[Likelihood]] = {law.name: law for law in (Normal, Lognormal, Poisson, NegativeBinomial)}


def checked_law(errors: object, log: bool) -> type[Likelihood]:
    if errors is None:
        return Lognormal if log else Normal
    name = str(errors).casefold().replace("_", " ").replace("log-", "log")
    if name not in _LAWS:
        raise unknown_name(errors, _LAWS, "kind of errors")
    if log and name != "lognormal":
        raise InputError(f'log=True means errors="lognormal", and errors={errors!r} is given too. Keep one.')
    return _LAWS[name]
