"""Albeverio, Koshmanenko and Samoilenko, "The conflict interaction between two complex systems: cyclic migration"."""

import collections
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.stats import expon

import jaxpop as jp
from experiments.findings import Findings, shown
from jaxpop.integration.status import OUTCOME_NAMES
from jaxpop.plot.style import colour, draw_categories, legend_beside

READINGS = {False: "rates x 5", True: "rates as printed"}
EQUILIBRIA = {0.005: "4.043507, 32.100629", 0.01: "4.087615, 32.200863"}
ONSET = "0.0056781739"
END = "0.4815545975"
STRENGTHS = (0.005, 0.008, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.45, 0.5, 0.6, 0.8, 1)
BOX = {"P1": (0.5, 40), "P2": (0.5, 60), "R1": (0.5, 40), "R2": (0.5, 60)}


def run(out: Path, small: bool) -> None:
    findings = Findings(out)
    ingredients(findings)
    theorems(findings, 500 if small else 20_000)
    survivors(findings, 2000 if small else 1_000_000, 20 if small else 300)
    equilibria(findings)
    cycles(findings, 41 if small else 401)
    if small:
        attractors(findings, [0.05, 0.1], 16, 6)
    else:
        attractors(findings, [*(-alpha for alpha in STRENGTHS[::-1]), 0, *STRENGTHS], 256, 160)
    findings.finish()


def path_of(model: jp.Map | jp.Flow, time: int, transient: int = 0) -> xr.Dataset:
    return jp.simulate(model, time=time, transient=transient, keep=("trajectory", "final"))


def ingredients(findings: Findings) -> None:
    """Figures 1 to 3."""
    verhulst = jp.models.verhulst().with_solver(jp.RK4(0.1))
    one_region = jp.models.lotka_volterra_map(printed=True)
    curve = path_of(verhulst, 100)
    region = path_of(one_region, 20_000)
    composition = path_of(jp.models.conflict_composition(alpha=1), 60)
    capacity = (verhulst.params["b"] - verhulst.params["d"]) / verhulst.params["c"]
    findings.digits("Figure 1: the curve saturates at (b - d) / c", f"{capacity:.2f}", curve.final)
    findings.digits("Figure 2: one region settles", "4.000, 32.000", region.final)
    a, b, c, d, e, f = (one_region.params[name] for name in "abcdef")
    predator = (a * e - c * d) / (b * e + c * f)
    formula = [a / b - b / c * predator, predator]
    findings.claim(
        "Formula (4.1) gives that equilibrium", shown(formula), region.final, np.allclose(formula, region.final)
    )
    findings.digits("Figure 3: the limits of p and r", "0.33, 0.00, 0.67, 0.00, 1.00, 0.00", composition.final.round(9))
    with findings.figure("ingredients", 1, 3) as axes:
        jp.plot.trajectory(curve, axes[0]).set(title="Figure 1: Verhulst", ylabel="population")
        jp.plot.trajectory(region.isel(time=slice(1500)), axes[1]).set(
            title="Figure 2: one region", ylabel="population"
        )
        jp.plot.trajectory(composition.isel(time=slice(25)), axes[2]).set(
            title="Figure 3: alpha = 1", ylabel="probability"
        )


def composed(count: int, N: int, alpha: float, time: int) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of distributions, uniform on the simplex, before and after: each of shape (2, count, N)."""
    model = jp.models.conflict_composition(N, alpha=alpha)
    pairs = jp.sample(count, p=expon(), r=expon())
    before = pairs.inputs(model, range(count)).state
    after = jp.simulate(model, pairs, time=time).final.values
    before = before.reshape(count, 2, N).swapaxes(0, 1)
    return before / before.sum(-1, keepdims=True), after.reshape(count, 2, N).swapaxes(0, 1)


def theorems(findings: Findings, count: int) -> None:
    def holds(statement: str, errors: np.ndarray) -> None:
        findings.claim(statement, "always", f"within {errors.max():.0e} on {count:,} pairs", errors.max() < 1e-3)

    _, (p, r) = composed(count, 3, 0.5, 20_000)
    holds("Theorem 1: at alpha = 0.5 the limits are orthogonal", (p * r).sum(1))
    _, (p, r) = composed(count, 3, -0.5, 1000)
    holds("Theorem 1: at alpha = -0.5 the limits are equal", np.abs(p - r))
    before, after = composed(count, 3, 1, 20_000)
    holds("Theorem 2: the limits at alpha = 1", np.abs(after - jp.models.conflict_repulsive_limit(*before)))


def survivors(findings: Findings, count: int, side: int) -> None:
    """The paper's open question: which position is left under attraction?"""
    (p, r), after = composed(count, 3, -1, 300)
    alive = after[0] > 1e-6
    error = np.abs(after - jp.models.conflict_attractive_limit(alive)).max()
    findings.claim(
        "Theorem 3: the limits at alpha = -1", "always", f"within {error:.0e} on {count:,} pairs", error < 1e-6
    )
    first, second = (jp.models.conflict_eliminated(p, r, proposition) for proposition in (1, 2))
    for number, eliminated in enumerate((first, second), 1):
        wrong = (eliminated & alive).sum()
        findings.claim(
            f"Proposition {number}", "always", f"{wrong} exceptions in {eliminated.sum():,} cases", wrong == 0
        )
    sigma = p + r
    rho = p * r
    winner = alive.argmax(1)
    rules = {"sigma": sigma, "rho": rho, "sigma + 2 rho": sigma + 2 * rho}
    shares = {
        "Exactly one position survives": alive.sum(1) == 1,
        "Proposition 1 alone names it": (~first).sum(1) == 1,
        "Propositions 1 and 2 name it": (~first & ~second).sum(1) == 1,
        **{f"It has the greatest {name}": score.argmax(1) == winner for name, score in rules.items()},
    }
    findings.table(
        "survivors",
        ("Under attraction", f"Share of {count:,} pairs"),
        ((k, f"{v.mean():.2%}") for k, v in shares.items()),
    )

    steps = (np.arange(side) + 0.4) / side
    fixed = np.array([0.6, 0.3, 0.1])
    plane = jp.grid({"p[0]": steps, "p[1]": steps}).derive({"p[2]": lambda v: np.abs(1 - v.p[:, 0] - v.p[:, 1])})
    model = jp.models.conflict_composition(r=fixed)
    left = jp.simulate(model, plane, time=300).final[..., :3].argmax("variable")
    starts = np.split(plane.inputs(model, range(plane.size)).state, 2, axis=1)
    open_case = (~jp.models.conflict_eliminated(*starts)).sum(1).reshape(plane.shape) > 1
    inside = steps[:, None] + steps <= 1
    with findings.figure("survivors", 1, 2, width=5.6) as (simplex, leads):
        legend = [(position, colour(position), f"position {position + 1}") for position in range(3)]
        draw_categories(simplex, left.where(inside, -1), [*legend, (-1, "white", "")])
        legend_beside(simplex, handles=simplex.get_legend().legend_handles[:3])
        simplex.contourf(steps, steps, (open_case & inside).T, [0.5, 1.5], colors="none", hatches=["////"])
        simplex.set(
            xlabel="p1",
            ylabel="p2",
            title=f"The survivor for r = ({shown(fixed)})\nHatched: the propositions are silent",
        )
        rows = np.flatnonzero(sigma.argmax(1) != rho.argmax(1))[:20_000]
        by_sigma = sigma[rows].argmax(1)
        by_rho = rho[rows].argmax(1)
        across = sigma[rows, by_sigma] - sigma[rows, by_rho]
        up = rho[rows, by_rho] - rho[rows, by_sigma]
        for shade, leader, name in ((3, by_sigma, "sigma"), (4, by_rho, "rho")):
            won = winner[rows] == leader
            leads.plot(across[won], up[won], ".", ms=1, color=colour(shade), label=f"{name} wins")
        leads.plot([0, 2 * up.max()], [0, up.max()], color="black", lw=1, label="Proposition 2")
        leads.set(
            xlabel="lead in sigma",
            ylabel="the rival's lead in rho",
            title="When sigma and rho favour\ndifferent positions",
        )
        legend_beside(leads, markerscale=8)


def equilibria(findings: Findings) -> None:
    """The shifted equilibrium, and where it loses its stability, under both readings."""
    rest = jp.table(P1=[4], P2=32, R1=4, R2=32)
    for printed, reading in READINGS.items():
        model = jp.models.conflict_migration(printed=printed, alpha=0)
        for alpha, text in EQUILIBRIA.items():
            state = jp.equilibria(model.replace(alpha=alpha), rest).state.isel(equilibrium=0)
            findings.digits(f"The equilibrium at alpha = {alpha}, {reading}", text, state[:2])
        branch = jp.continuation(model, rest, parameter="alpha", between=(0, 0.05))
        onset = branch.bifurcation_value[branch.kind == "Neimark-Sacker"].min().item()
        findings.digits(f"Oscillations begin, {reading}", ONSET, onset)
        swing = np.ptp(path_of(model.replace(alpha=0.01), 400, 100_000).trajectory.values[:, 0])
        ours = f"P1 swings by {swing:.2f}" if swing > 0.01 else "a stable point"
        findings.claim(f"A limit cycle at alpha = 0.01, {reading}", "yes", ours, swing > 0.01)


def cycles(findings: Findings, count: int) -> None:
    """Figures 4 to 9, and the cycle's period along alpha."""
    model = jp.models.conflict_migration(alpha=0.01)
    inner = model.replace(P1=4, P2=32, R1=4.5, R2=32)
    outside = path_of(model, 2000)
    inside = path_of(inner, 16_000)
    late = path_of(model, 2000, 70_000)
    late_inside = path_of(inner, 2000, 70_000)
    # The two mirror images have the same greater and lesser peak.
    peaks = [np.sort(path.trajectory.max("time")[::2]) for path in (late, late_inside)]
    ours = f"prey peaks {shown(peaks[0], 4)} from outside and {shown(peaks[1], 4)} from inside"
    findings.claim("The cycle attracts from both sides", "yes", ours, np.allclose(*peaks, rtol=0.01))
    swing = np.ptp(path_of(model.replace(alpha=-0.01), 400, 100_000).trajectory.values[:, 0])
    findings.claim("Attraction (alpha = -0.01) oscillates too", "yes", f"P1 swings by {swing:.2f}", swing > 0.01)
    rest = path_of(model.replace(R1=3, R2=5), 1, 20_000).final
    with findings.figure("cycles", 3, 2, width=5.2) as axes:
        paths = (("from outside", outside, 2000), ("after 70,000 steps", late, 150), ("from inside", inside, 16_000))
        for number, (series, plane), (title, path, steps) in zip((4, 6, 8), axes, paths):
            jp.plot.trajectory(path.isel(time=slice(steps)), series)
            series.set(title=f"Figure {number}: {title}", xlabel="step", ylabel="population")
            plane.plot(*path.trajectory[:, :2].T, ".", ms=1, color=colour(0))
            plane.plot(*rest[:2], "kx")
            plane.set(title=f"Figure {number + 1}", xlabel="prey P1", ylabel="predator P2")

    alphas = np.union1d(np.linspace(0.01, 0.6, count), np.linspace(0.47, 0.49, count // 2))
    swept = jp.simulate(
        model.replace(P2=10, R1=5, R2=20),
        jp.grid(alpha=alphas),
        transient=30_000,
        time=20_000,
        keep="trajectory",
        every=4,
    )
    P1 = swept.trajectory.sel(variable="P1")
    ok = (swept.status == 0).values
    above = (P1.max("time") + P1.min("time")) / 2 < P1
    turns = np.where(np.ptp(P1.values, axis=1) > 0.01, np.count_nonzero(np.diff(above), axis=1) / 2, 0)
    period = 20_000 / np.where(turns >= 2, turns, np.nan)
    lost = alphas[~ok]
    last = alphas[np.isfinite(period) & (alphas < lost.min())].max()
    still = alphas[ok & (turns == 0) & (alphas > lost.min())]
    ours = f"cycles end at {last:.4f}; then a population turns negative, up to {lost.max():.2f}"
    findings.claim(
        "The period becomes infinite, and the state rests", f"alpha = {END}", ours, abs(last - float(END)) < 1e-4
    )
    with findings.figure("period", width=6.4) as ax:
        ax.semilogy(alphas, period, ".", ms=3, color=colour(0))
        ax.plot(lost, np.full(len(lost), 20), "|", color=colour(5), label="a population turns negative")
        ax.plot(still, np.full(len(still), 20), "|", color=colour(2), label="at rest")
        ax.axvline(float(END), color="black", lw=0.8, ls=":", label="the paper's infinite period")
        ax.set(xlabel="alpha", ylabel="steps per turn", title="From (3, 10, 5, 20)")
        ax.legend(frameon=False)


def attractors(findings: Findings, alphas: list[float], count: int, side: int) -> None:
    """What the paper could not compute: every attractor and its basin, along alpha."""
    model = jp.models.conflict_migration()
    sweep = jp.basin_sweep(model, jp.sample(count, BOX), {"alpha": alphas})
    rows = []
    for alpha in alphas:
        one = sweep.sel(alpha=alpha)
        shares = collections.defaultdict(list)
        for kind, share in zip(one.kind.values, one.fraction.values):
            if share > 0:
                shares["loop" if kind == "torus" else kind].append(f"{share:.0%}" if share >= 0.01 else "<1%")
        others = [
            f"{name} {share:.0%}"
            for code, name in OUTCOME_NAMES.items()
            if (share := one.outcome_fraction.sel(outcome=code).item()) >= 0.005
        ]
        rows.append(
            (
                alpha,
                "; ".join(f"{kind} {', '.join(each)}" for kind, each in shares.items()) or "none",
                "; ".join(others),
            )
        )
    findings.table(
        "attractors", ("alpha", f"Attractors, with their shares of {count} starts", "The other starts"), rows
    )
    with findings.figure("attractors", width=9.5) as ax:
        ax.figure.set_figheight(4.4)
        jp.plot.basin_sweep(sweep.assign_coords(alpha=range(len(alphas))), ax)
        ax.set_xticks(range(len(alphas)), map(shown, alphas), rotation=90)
        ax.set(xlabel="alpha (unevenly spaced)", title="Basins along alpha")
    plane = jp.basins(model, jp.grid({name: np.linspace(*ends, side) for name, ends in model.ranges.items()}))
    with findings.figure("basins", 1, 2, width=5.8) as (left, right):
        jp.plot.basins(plane, left).set_title("alpha = 0.05, from R = (7, 10)")
        jp.plot.attractors(plane, right, x="P1", y="R1").set_title("The attractors")
