"""Messer and Messer, "A discrete predator-prey conflict model with defense term"."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxpop as jp
from experiments.findings import Findings, shown
from jaxpop.plot.style import colour

STOCK = jp.models.defense()
H = 0.25
CYCLE = 2
CHAOS = 4
LEFT_DOMAIN = -2


def _in_gh(s: Any, p: Any, t: Any) -> Any:
    return STOCK.rule(s, p._replace(g=p.g * p.gh / p.h), t)


# The paper's control parameter is the product gh, so make it a parameter. g is only a factor of 1 here.
MODEL = jp.Map(_in_gh, STOCK.state, {**STOCK.params, "g": 1, "gh": 0.01}, positive=STOCK.positive, name="defense")


def flip(h: Any) -> Any:
    """The gh at which a multiplier of the fixed point is -1."""
    return 2 - np.expm1(-STOCK.params["delta"] * h) * np.expm1(-STOCK.params["r"] * h) / 2


def run(out: Path, small: bool) -> None:
    findings = Findings(out)
    weak_defense(findings)
    transition(findings)
    route_to_chaos(findings, 60 if small else 1200)
    regime_map(findings, 8 if small else 160)
    findings.finish()


def weak_defense(findings: Findings) -> None:
    """Figures 1 and 2, and the model without defense."""
    paths = jp.simulate(MODEL, jp.grid(gh=[0, 0.01]), time=20_000, keep="trajectory").trajectory
    early, late = (paths.sel(gh=0, variable="H")[part] for part in (slice(5000), slice(-5000, None)))
    ranges = np.array([[part.min(), part.max()] for part in (early, late)])
    findings.claim(
        "Without defense the orbit is closed",
        "yes",
        f"H spans {shown(ranges[0], 4)} at first and {shown(ranges[1], 4)} after 15,000 steps",
        np.allclose(*ranges, rtol=1e-3),
    )
    path = paths.sel(gh=0.01)[:1200]
    swings = np.count_nonzero(np.diff(path.sel(variable="H") > 10)) // 2
    ending = shown(paths.sel(gh=0.01)[-1].values)
    findings.claim(
        "At gh = 0.01 the populations oscillate",
        "yes",
        f"{swings} swings in 1,200 steps, damped to {ending}",
        swings > 2,
    )
    with findings.figure("weak", 1, 2, width=4.8) as (plane, series):
        plane.plot(*path.T, color=colour(0), lw=0.8)
        plane.set(xlabel="prey H", ylabel="predator P", title="Figure 1: gh = 0.01")
        jp.plot.trajectory(path.to_dataset(), series).set(title="Figure 2", xlabel="step", ylabel="population")


def transition(findings: Findings) -> None:
    flips = []
    for h in (H, 0.5):
        branch = jp.continuation(
            MODEL.replace(h=h, P=1), jp.table(H=[10]), parameter="gh", between=(0.01, 2.2), steps=440
        )
        found = branch.bifurcation_value.values[branch.kind.values == "flip"].item()
        findings.claim(
            f"The transition for h = {h}", "exactly gh = 2.0", f"a flip at {found:.10f}", abs(found - 2) < 1e-6
        )
        flips.append((h, f"{found:.10f}", f"{flip(h):.10f}"))
        if h == H:
            spirals = branch["value"].where(np.abs(branch.eigenvalues.imag).max("index") > 0).max().item()
            findings.claim(
                "Oscillations occur for gh < 2",
                "yes",
                f"the approach to rest spirals only up to gh = {spirals:.2f}",
                spirals > 1.9,
            )
    findings.table("flip", ("h", "By continuation", "By the formula"), flips)


def route_to_chaos(findings: Findings, count: int) -> None:
    """Figure 3, with exponents."""
    marked = [2.01, 2.58]
    values = jp.table(gh=np.union1d(np.linspace(1.9, 2.58, count), marked), h=H)
    regimes = jp.regimes(MODEL, values, transient=5000).swap_dims(member="gh")
    order = regimes.order.sel(gh=2.01).item()
    findings.claim("At gh = 2.01 the solution is of another type", "yes", f"period {order}", order > 1)
    onset = regimes.gh[regimes.regime == CHAOS].min().item()
    before = regimes.sel(gh=slice(onset))
    orders, first = np.unique(before.order[before.regime == CYCLE], return_index=True)
    doublings = before.gh[before.regime == CYCLE].values[first[:4]]
    findings.claim(
        "Period doubling, then chaos",
        "yes",
        f"periods {shown(orders[:4])} from gh = {shown(doublings, 4)}; chaos from {onset:.3f}",
        orders[:3].tolist() == [2, 4, 8],
    )
    points = jp.simulate(MODEL, values, transient=5000, time=200, keep="trajectory").swap_dims(member="gh")
    lost = regimes.gh[regimes.regime == LEFT_DOMAIN]
    step = points.failure_time.sel(gh=2.58).item()
    ours = f"P turns negative from gh = {lost.min().item():.3f}; at 2.58, in step {step:.0f}"
    findings.claim("The predator survives up to gh = 2.58", "yes", ours, np.isnan(step))
    with findings.figure("orbits", 2, width=7.5, sharex=True) as (diagram, exponents):
        diagram.plot(points.gh, points.trajectory.sel(variable="P"), ",", color=colour(0), alpha=0.4)
        diagram.set(ylabel="predator P", title=f"Figure 3: h = {H}")
        exponents.plot(regimes.gh, regimes.lyapunov, color=colour(0), lw=0.8)
        exponents.axhline(0, color="0.5", lw=0.6)
        exponents.set(xlabel="gh", ylabel="largest Lyapunov exponent")
        for ax in (diagram, exponents):
            ax.axvspan(lost.min().item(), 2.58, color=colour(LEFT_DOMAIN), lw=0, label="P turns negative")
        exponents.legend(frameon=False)


def regime_map(findings: Findings, side: int) -> None:
    h = np.linspace(0.02, 1, side)
    result = jp.regimes(MODEL, jp.grid(h=h, gh=np.linspace(1.9, 2.7, side)), transient=2000)
    findings.table(
        "regimes",
        ("Outcome", "Share of the map"),
        ((name, f"{share:.2%}") for name, share in result.fraction.mean(["h", "gh"]).to_series().items() if share),
    )
    with findings.figure("regimes", width=7.5) as ax:
        ax.figure.set_figheight(4.8)
        jp.plot.regimes(result, ax)
        ax.plot(h, flip(h), color="black", lw=1.2)
        ax.axhline(2, color="black", lw=0.8, ls=":")
        ax.set_title("From (10, 0.6). Solid: the flip. Dotted: gh = 2")
