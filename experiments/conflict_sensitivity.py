"""Which parameters control the conflict model's equilibrium shift, and its onset of oscillation?"""

from pathlib import Path
from typing import Any

import numpy as np

import jaxpop as jp
from experiments.findings import Findings

MODEL = jp.models.conflict_migration(alpha=0.005)
RATES = ["a", "b", "c", "d", "e"]
NEAR_EQUILIBRIUM = {"P1": 4.0, "P2": 32.0, "R1": 4.0, "R2": 32.0}


def prey_shift(s: Any, p: Any) -> Any:
    """How far the conflict moves the prey from where it rests without one."""
    return s.P1 - (p.a * p.f + p.b * p.d) / (p.b * p.e + p.c * p.f)


def predator_shift(s: Any, p: Any) -> Any:
    return s.P2 - (p.a * p.e - p.c * p.d) / (p.b * p.e + p.c * p.f)


def swing(s: Any, p: Any) -> Any:
    """Its mean is almost 0 at rest, and grows with an oscillation."""
    return abs(prey_shift(s, p))


def onset(model: Any, ensemble: Any = None) -> Any:
    """The first Neimark-Sacker point along alpha, on the branch where both regions are alike."""
    starts = jp.table(NEAR_EQUILIBRIUM) if ensemble is None else ensemble * jp.table(NEAR_EQUILIBRIUM)
    found = jp.bifurcation_sensitivity(model, starts, parameter="alpha", between=(0, 0.03), wrt=RATES, steps=20)
    oscillates = found.kind == "Neimark-Sacker"
    return found.isel(bifurcation=oscillates.argmax("bifurcation")).assign(reliable=oscillates.any("bifurcation"))


def run(out: Path, small: bool) -> None:
    findings = Findings(out)
    model = MODEL.replace(NEAR_EQUILIBRIUM)
    prey, predator = (
        jp.attractor_sensitivity(model, of=shift, wrt=["alpha", *RATES], transient=0)
        for shift in (prey_shift, predator_shift)
    )
    threshold = onset(model)
    rows = [
        (name, result.value.item(), *result.elasticity.reindex(wrt=["alpha", *RATES]).values.round(3) + 0.0)
        for name, result in (("Prey shift", prey), ("Predator shift", predator), ("Onset in alpha", threshold))
    ]
    findings.table("elasticities", ("Quantity", "Value", "alpha", *RATES), rows)

    ranges = {name: (0.98 * model.params[name], 1.02 * model.params[name]) for name in RATES}
    inputs = jp.sample(64 if small else 4096, {"alpha": (0, 0.01), **ranges}, method="sobol")
    shares = jp.sobol_indices(MODEL, inputs, of=swing, time=2000, transient=20_000)
    findings.table(
        "variance",
        ("Share of the swing's variance", "alpha", *RATES),
        [(name.replace("_", " "), *shares[name].values.round(3) + 0.0) for name in ("first_order", "total")],
    )

    side = 3 if small else 24
    field = onset(model, jp.grid(c=np.linspace(0.01, 0.0106, side), a=np.linspace(0.97, 1.02, side)))
    with findings.figure("controls", 2, 2, width=5.2) as axes:
        jp.plot.elasticities(prey, axes[0, 0]).set(title="Equilibrium shift", xlabel="elasticity of the prey's shift")
        jp.plot.sobol_indices(shares, axes[0, 1]).set(title="Size of the oscillation", xlabel="share of the variance")
        jp.plot.elasticities(threshold, axes[1, 0]).set(title="Onset of oscillation", xlabel="elasticity of the onset")
        jp.plot.sensitivity_field(field, axes[1, 1], wrt="c").set(title="Onset: the effect of crowding")
