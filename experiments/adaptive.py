"""Tebaldi and Lacitignola, "Complex features in Lotka-Volterra systems with behavioral adaptation"."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

import jaxpop as jp
from experiments.findings import Findings, shown
from jaxpop.plot.style import colour, draw_categories, legend_beside

# The order of the cycle at each T, or None where the paper reports chaos.
REPORTED = {26.5: None, 28.9: 7, 29.3: None, 29.5: 6, 30.5: None, 31.1: 5, 31.7: None, 33.0: 4}
PERSISTS = {7: 29.3, 6: 30.5}  # up to this T
REGIONS = ("S", "S, S*, R", "S, B, B*", "S, S*, R, B, B*")
SOLVER = jp.RK4(0.1)
FULL = jp.models.adaptive_competition()
DENSITIES = ["X1", "X2", "Xh"]


def run(out: Path, small: bool) -> None:
    findings = Findings(out)
    regions(findings, 12 if small else 100)
    hopf = equilibria(findings)
    staircase(findings, hopf, 40 if small else 312, 10_000 if small else 100_000)
    if not small:  # its cost is in compiling and in verifying the cycles, which fewer starts do not cut
        coexistence(findings, 2000)
    noise(findings, 3 if small else 16)
    findings.finish()


def regions(findings: Findings, side: int) -> None:
    """Figure 1: which equilibria exist."""
    plane = {"c": np.linspace(0.2, 0.8, side), "r1": np.linspace(0.1, 3.5, side)}
    found = [[jp.models.adaptive_equilibria(c=c, r1=r1) for r1 in plane["r1"]] for c in plane["c"]]
    codes = xr.DataArray([[("R" in names) + 2 * ("B" in names) for names in row] for row in found], plane)
    findings.digits("Figure 1: regions of the (c, r1) plane", "4", len(np.unique(codes)))
    with findings.figure("regions", width=6.4) as ax:
        draw_categories(ax, codes, [(code, colour(code), text) for code, text in enumerate(REGIONS)])
        ax.plot(0.35, 0.2, "ko", ms=4)
        ax.set_title("Figure 1: interior equilibria. The dot is the case studied")


def equilibria(findings: Findings) -> float:
    """Check the named equilibria by a blind search, and find where B loses its stability."""
    model = jp.models.adaptive_competition_reduced()
    named = jp.models.adaptive_equilibria()
    found = jp.equilibria(model.replace(T=20))
    interior = (found.state.sel(variable=DENSITIES) > 0).all("variable")
    findings.digits("Interior equilibria of the reduced model", "5", interior.sum().item())
    stable = (found.stable & ~interior).sum().item()
    findings.claim(
        "Equilibria that lack a species are unstable",
        "all",
        f"{stable} of {(~interior).sum().item()} stable",
        stable == 0,
    )
    starts = jp.table({name: [state[name] for state in named.values()] for name in model.state})
    branches = jp.continuation(model, starts, parameter="T", between=(1, 180))
    hopf = branches.isel(bifurcation=(branches.kind == "Hopf").values)
    losses = {
        name: hopf.bifurcation_value.values[np.isclose(hopf.bifurcation_state.sel(variable="X2"), state["X2"])]
        for name, state in named.items()
    }
    rows = (
        (name, *(state[density] for density in DENSITIES), shown(losses[name], 10) or "none")
        for name, state in named.items()
    )
    findings.table("equilibria", ("Equilibrium", *DENSITIES, "Hopf points, 1 < T < 180"), rows)
    onset = losses["B"].min()
    findings.claim(
        "B loses stability in a Hopf bifurcation", "a little below T = 26.5", f"T = {onset:.8f}", 25 < onset < 26.5
    )
    return onset


def pattern(loops: np.ndarray) -> tuple[int, ...]:
    """The shortest run of loop counts that repeats throughout, in its greatest rotation; empty if none does."""
    for length in range(1, len(loops) // 2 + 1):
        if (loops[length:] == loops[:-length]).all():
            return max(tuple(np.roll(loops[:length], shift).tolist()) for shift in range(length))
    return ()


def staircase(findings: Findings, hopf: float, count: int, time: int) -> None:
    """Figures 2 to 5, and the loops per burst for every T between them."""
    T = np.union1d(np.linspace(25.9, 34, count), [*REPORTED, *(end - 0.05 for end in PERSISTS.values())])
    settling = {"transient": min(time, 30_000), "time": 14_000}
    model = jp.models.adaptive_transverse().with_solver(SOLVER)
    paths = jp.simulate(model, jp.grid(T=T), **settling, keep="trajectory", every=2).trajectory
    loops = {value: jp.models.adaptive_loops(X2) for value, X2 in zip(T, paths.sel(variable="X2").values)}
    patterns = {value: pattern(counts) for value, counts in loops.items()}
    reduced = jp.models.adaptive_competition_reduced().with_solver(SOLVER)

    def exponents_at(values: np.ndarray, duration: int) -> xr.Dataset:
        found = jp.lyapunov(reduced, jp.grid(T=values), transient=settling["transient"], time=duration, count=1)
        return found[["exponents", "error"]].squeeze("index")

    spectrum = exponents_at(T, time)
    # Chaos here is weak, so whatever may be chaotic is followed for longer.
    suspects = T[spectrum.exponents > 8 / time]
    spectrum = exponents_at(suspects, 6 * time).combine_first(spectrum) if len(suspects) else spectrum
    # Over a cycle the estimate is off by a bounded stretch divided by the time.
    chaotic = (spectrum.exponents > 3 * spectrum.error) & (spectrum.exponents > 10 / time)

    for value, order in REPORTED.items():
        repeats = patterns[value]
        is_chaos = chaotic.sel(T=value).item()
        ours = "chaos" if is_chaos else f"a cycle with loops {shown(repeats)}" if repeats else "neither is clear"
        holds = (is_chaos if order is None else repeats == (order,)) if is_chaos or repeats else None
        findings.claim(f"T = {value}", "chaos" if order is None else f"a cycle of order {order}", ours, holds)
    for order, end in PERSISTS.items():
        window = [value for value in T if patterns[value] == (order,)]
        ours = f"T = {window[0]:.2f} to {window[-1]:.2f}"
        findings.claim(f"The cycle of order {order} persists", f"up to T = {end}", ours, window[-1] >= end - 0.05)
    orders = [repeats[0] for value, repeats in patterns.items() if len(repeats) == 1 and value > 28.5]
    findings.claim(
        "Each window has one loop fewer",
        "7, 6, 5, 4",
        shown([*dict.fromkeys(orders)]),
        [*dict.fromkeys(orders)] == [7, 6, 5, 4],
    )
    found = T[chaotic.values]
    findings.claim(
        "Chaos lies between those windows",
        "yes",
        f"chaos at {len(found)} of {len(T)} values of T"
        + f"; above 28.5, at {shown(found[found > 28.5], 4) or 'none'}",
        (found > 28.5).any(),
    )
    bursting = jp.table({name: [paths.sel(T=26.5, variable=name)[-1].item()] for name in reduced.state})
    below = jp.simulate(model, bursting * jp.grid(T=[hopf - 0.1]), **settling, keep="trajectory", every=2).trajectory
    bursts = len(jp.models.adaptive_loops(below.sel(variable="X2").squeeze()))
    ours = f"bursts {'coexist' if bursts else 'do not coexist'} with a stable B at T = {hopf - 0.1:.2f}"
    findings.claim("The Hopf bifurcation is subcritical", "yes", ours, True if bursts else None)
    stretch = paths.sel(variable="stretch")
    transverse = (stretch[:, -1] - stretch[:, 0]) / settling["time"]
    ours = f"transverse exponents from {transverse.min().item():.4f} to {transverse.max().item():.4f}"
    findings.claim("The other species stay synchronised", "yes", ours, (transverse < 0).all())

    with findings.figure("attractors", 2, 4, width=3.2, subplot_kw={"projection": "3d"}) as axes:
        axes[0, 0].figure.get_layout_engine().set(rect=(0, 0, 0.97, 1))  # room for the last vertical label
        for ax, value in zip(axes.flat, REPORTED):
            ax.plot(*paths.sel(T=value, variable=DENSITIES)[:1700].T, color=colour(0), lw=0.4)
            ax.set(
                xlabel="X1", ylabel="X2", zlabel="Xh", title=f"T = {value}\nloops {shown(patterns[value]) or 'vary'}"
            )
            ax.set_box_aspect((1.6, 2, 1.8), zoom=0.88)
            ax.view_init(20, -28)
            ax.locator_params(nbins=3)
    with findings.figure("staircase", 2, width=7.5, sharex=True) as (steps, exponents):
        mean = np.array([counts.mean() if len(counts) else np.nan for counts in loops.values()])
        pure = np.array([len(repeats) == 1 for repeats in patterns.values()]) & ~chaotic.values
        for position, (chosen, name) in enumerate(
            ((pure, "one order"), (~pure & ~chaotic.values, "mixed orders"), (chaotic.values, "chaos"))
        ):
            steps.semilogy(T[chosen], mean[chosen], ".", ms=4, color=colour(position), label=name)
        ticks = [4, 5, 6, 7, 8, 10, 15, 20, 30, 50]
        steps.set(ylabel="mean loops per burst", yticks=ticks, yticklabels=ticks)
        steps.minorticks_off()
        steps.legend(frameon=False)
        exponents.errorbar(T, spectrum.exponents, spectrum.error, fmt=".", ms=3, lw=0.5, color=colour(0))
        exponents.axhline(0, color="0.5", lw=0.6)
        exponents.set(xlabel="memory T", ylabel="largest Lyapunov exponent")


def coexistence(findings: Findings, count: int) -> None:
    """The full model's attractors at T = 28.9, from starts far and wide."""
    starts = jp.sample(count, N=(0.01, 3)).derive(a=lambda v: jp.models.adaptive_contacts(v.N))
    result = jp.basins(FULL, starts)
    leaders = 1 + result["mean"][:, :4].argmax("variable").values
    rows = [
        (kind, period, f"N{leader}", f"{share:.1%} ({low:.1%} to {high:.1%})")
        for kind, period, leader, share, low, high in zip(
            result.kind.values,
            result.period.values,
            leaders,
            *(result[f"fraction{end}"].values for end in ("", "_low", "_high")),
        )
    ]
    undecided = (result.label < 0).mean().item()
    header = ("Attractor", "Period", "Dominant species", f"Share of {count:,} starts (95% interval)")
    findings.table("coexistence", header, [*rows, ("none found", np.nan, "-", f"{undecided:.1%}")])
    findings.digits("Copies of the cycle in the full model", "3", (result.kind == "cycle").sum().item())
    excluded = result.fraction[leaders == 1].sum().item()
    findings.claim(
        "Exclusion by the first species is possible too",
        "yes",
        f"from {excluded:.1%} of the starts",
        True if excluded else None,
    )
    with findings.figure("coexistence", 1, 2, width=5.6) as (left, right):
        jp.plot.basins(result, left, x="N[1]", y="N[2]")
        cycles = result.isel(attractor=(result.kind == "cycle").values)
        jp.plot.attractors(cycles, right, x="N[1]", y="N[2]")
        for ax, title in ((left, "Where each start goes"), (right, "The cycles")):
            ax.set(xlabel="N2", ylabel="N3", title=title)


def _noisy(s: Any, p: Any, t: Any, w: Any) -> Any:
    """Each carrying capacity times its own lognormal factor."""
    growth, memory = FULL.rule(s, p, t)
    crowding = jnp.where(np.arange(4) == 0, p.r1 * p.c1, p.c)
    return growth - crowding * s.N**2 * (1 / jp.noise.lognormal(p.sigma, w.k) - 1), memory


def noise(findings: Findings, repeats: int) -> None:
    """The time between bursts when the carrying capacities are redrawn at every step of 0.1."""
    model = jp.Flow(_noisy, FULL.state, {**FULL.params, "sigma": 0}, positive="N", noise={"k": 4}, solver=SOLVER)
    cycles = [T for T, order in REPORTED.items() if order]
    levels = [0, 0.003, 0.01, 0.03, 0.1]
    ensemble = jp.grid(T=cycles, sigma=levels) * jp.sample(repeats)
    paths = jp.simulate(model, ensemble, transient=4000, time=6000, keep="trajectory", every=2).trajectory[..., :4]
    rivals = paths.values[..., 1:]
    changes = ((rivals.max(-1) > 2) & (rivals.argmax(-1) != 0)).any(-1).mean((0, 2))
    coexist = (paths[..., -1000:, :].mean("time") > 0.01).all("variable").mean(["T", "member"])

    def spacings(leaders: np.ndarray) -> np.ndarray:
        """A burst ends when the leading density, having been above 2, falls below 1.2."""
        clear = (leaders > 2) | (leaders < 1.2)
        falls = [paths.time.values[k][1:][np.diff(np.sign(one[k] - 1.5)) < 0] for one, k in zip(leaders, clear)]
        gaps = np.concatenate([np.diff(times) for times in falls])
        return np.percentile(gaps, [10, 50, 90]) if len(gaps) else np.full(3, np.nan)

    spread = np.array([[spacings(leaders) for leaders in row] for row in rivals.max(-1)])
    rows = (
        (level, f"{share:.0%}", f"{changed:.0%}", *("{1:.0f} ({0:.0f} to {2:.0f})".format(*cell) for cell in cells))
        for level, share, changed, cells in zip(levels, coexist.values, changes, spread.swapaxes(0, 1))
    )
    findings.table(
        "noise", ("sigma", "All four persist", "The lead changes hands", *(f"T = {T}" for T in cycles)), rows
    )
    medians = spread[:, levels.index(0.01), 1]
    findings.claim(
        "With small noise, all coexist and bursts shorten with T",
        "yes",
        f"at sigma = 0.01, {coexist.sel(sigma=0.01).item():.0%} coexist; bursts are {shown(medians)} apart",
        coexist.sel(sigma=0.01) == 1 and (np.diff(medians) < 0).all(),
    )
    with findings.figure("noise", width=6.4) as ax:
        for position, (T, (low, median, high)) in enumerate(zip(cycles, spread.swapaxes(1, 2))):
            ax.plot(median, "o-", ms=4, color=colour(position), label=f"T = {T}")
            ax.fill_between(range(len(levels)), low, high, color=colour(position), alpha=0.2, lw=0)
        ax.set_xticks(range(len(levels)), map(str, levels))
        ax.set(xlabel="sigma of the carrying capacities", ylabel="time between bursts", title="Median, and 10% to 90%")
        legend_beside(ax)
