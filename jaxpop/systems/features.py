"""What a model may have, and what each analysis takes. Refusals and the manual's table both come from here."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from jaxpop.errors import InputError
from jaxpop.systems.model import Model, require_model
from jaxpop.systems.probing import repeats_after


class Feature(NamedTuple):
    title: str  # in the manual's table
    refusal: Callable[[Model, str], str]  # for a model that has it, and an analysis by name; otherwise empty


class Needs(NamedTuple):
    """What an analysis takes, and how the model is prepared for it.

    Attributes:
        takes: the features that it can work with.
        totals: how it treats what the model conserves. A plain run is only held on the "planes" from which round-off
            would carry it away. A search for attractors works within the totals that members with equal parameters
            have "shared", or within each member's "own".
    """

    takes: frozenset[Feature]
    totals: Literal["planes", "shared", "own"] | None = None


def _map(model: Model, analysis: str) -> str:
    return f"{analysis} needs a jp.Flow, and {model.name!r} is a map. Use jp.simulate." * (model.kind == "map")


def _noise(model: Model, analysis: str) -> str:
    return model.noisy * (
        f"{analysis} needs a deterministic model, and {model.name!r} has noise. Pass model.without_noise(), or study "
        f"the noisy model with {_takers(NOISE)}."
    )


def _delays(model: Model, analysis: str) -> str:
    return bool(model.delays) * (
        f"{analysis} cannot take a model with delays, and {model.name!r} has one. Study it with {_takers(DELAYS)}."
    )


def _jumps(model: Model, analysis: str) -> str:
    return bool(model.jumps) * f"{analysis} cannot take jumps, and {model.name!r} has one. Use jp.simulate."


def _delays_with_jumps(model: Model, analysis: str) -> str:
    return bool(model.kind == "flow" and model.delays and model.jumps) * (
        f"{analysis} cannot take a flow that has both delays and jumps. Study it with {_takers(DELAYS_WITH_JUMPS)}."
    )


def _seasons(model: Model, analysis: str) -> str:
    return model.uses_time * (
        f"The rule of {model.name!r} uses t or has timed jumps, so it has no equilibria, and {analysis} needs constant "
        "rates. A forced model has jp.periodic_orbits and jp.kolmogorov_bounds."
    )


def _trend(model: Model, analysis: str) -> str:
    """Attractors and cycles only mean something if the rule is the same again later."""
    if not model.uses_time:
        return ""
    for jump in model.jumps:
        if jump.trigger == "at":
            return (
                f"{analysis} needs a model that repeats itself, and {jump.title} happens only `at` given times. "
                "Make it happen `every` period, or leave it out."
            )
    if model.forcing_period is None:
        if records := model.set_from_time():
            return (
                f"A jump of {model.name!r} sets {', '.join(records)} from t, so the state may never repeat, as "
                f"{analysis} needs it to. Leave out what only records the time. If the value is periodic in t, declare "
                "that period as the model's forcing period."
            )
        return (
            f"The rule of {model.name!r} uses t, so {analysis} must know when it repeats. Give the model its "
            "forcing_period=, or make the forcing's phases state entries listed in angles=."
        )
    period = float(model.sampling_period() or 0)
    return (not repeats_after(model, period)) * (
        f"The rule of {model.name!r} is not the same again after its forcing period of {period:g}, so "
        f"{analysis} cannot compare its states. Give a forcing_period= after which the rule and every jump repeat."
    )


# In the order in which they are refused.
FEATURES = MAP, NOISE, DELAYS, JUMPS, DELAYS_WITH_JUMPS, SEASONS, TREND = (
    Feature("A map", _map),
    Feature("Noise or reactions", _noise),
    Feature("Delays", _delays),
    Feature("Jumps", _jumps),
    Feature("A flow with both", _delays_with_jumps),
    Feature("Seasons", _seasons),
    Feature("Time that does not repeat", _trend),
)

_ANY = frozenset(FEATURES)
_DETERMINISTIC = _ANY - {NOISE}
_FINITE_STATE = _DETERMINISTIC - {DELAYS, DELAYS_WITH_JUMPS}
_REPEATING = _FINITE_STATE - {TREND}
_AUTONOMOUS = _REPEATING - {SEASONS}

NEEDS = {
    **dict.fromkeys(("simulate", "monte_carlo", "compare", "response", "sobol_indices"), Needs(_ANY, "planes")),
    **dict.fromkeys(("orbit_diagram", "sensitivity", "fit", "solve_for"), Needs(_DETERMINISTIC, "planes")),
    "orbit_diagram with follow=": Needs(_FINITE_STATE, "planes"),
    'sensitivity(mode="reverse")': Needs(_FINITE_STATE, "planes"),
    "core": Needs(_FINITE_STATE),
    "lyapunov": Needs(_FINITE_STATE | {DELAYS}, "own"),
    **dict.fromkeys(("basins", "basin_fractions", "basin_sweep", "regimes"), Needs(_REPEATING | {DELAYS}, "shared")),
    'compare(by="regime")': Needs(_REPEATING | {DELAYS}, "own"),
    **dict.fromkeys(("periodic_orbits", "resilience", "edge_states", "minimal_shock"), Needs(_REPEATING, "shared")),
    "response with attractor=": Needs(_REPEATING, "planes"),
    "attractor_sensitivity": Needs(_REPEATING, "own"),
    **dict.fromkeys(
        ("equilibria", "continuation", "bifurcation_sensitivity", "phase_portrait"), Needs(_AUTONOMOUS, "shared")
    ),
    "kolmogorov_bounds": Needs(frozenset({SEASONS})),
    "block_bounds": Needs(frozenset()),
}
"""By the name of the analysis. A setting that narrows what one takes has a row of its own."""


def require_features(analysis: str, model: Model, fix: str = "") -> None:
    """Refuse a model that has a feature which the analysis does not take. A `fix` replaces the feature's own."""
    require_model(model)
    for feature in FEATURES:
        if feature not in NEEDS[analysis].takes and (refusal := feature.refusal(model, f"jp.{analysis}")):
            raise InputError(f"{refusal.partition('. ')[0]}. {fix}" if fix else refusal)


def _takers(feature: Feature) -> str:
    *names, last = (f"jp.{name}" for name, needs in NEEDS.items() if feature in needs.takes and name.isidentifier())
    return f"{', '.join(names)} or {last}"
