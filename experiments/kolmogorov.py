"""Gámez and López, "An iterative scheme to approach the asymptotic behaviour of a Kolmogorov system"."""

from pathlib import Path

import numpy as np
import xarray as xr

import jaxpop as jp
from experiments.findings import Findings, deviation, shown
from jaxpop.plot.style import colour, draw_categories

# (x1, x2, y) by iteration, as printed.
TABLES = {
    1: {
        1: "0.746, 0.690, 0.0763",
        2: "0.481, 0.253, 0.0005",
        3: "0.745, 0.687, 0.0758",
        4: "0.482, 0.256, 0.001",
        47: "0.6181, 0.479, 0.0397",
        48: "0.6088, 0.463, 0.0369",
        49: "0.6180, 0.478, 0.0396",
        50: "0.6088, 0.463, 0.0369",
    },
    2: {
        1: "1.094, 0.609, 0.009",
        2: "0.006, 0.003, 0.0239",
        3: "0.832, 0.463, 0.081",
        4: "0.205, 0.114, 0.0378",
        48: "0.475443, 0.26489, 0.0565307",
        49: "0.475445, 0.264891, 0.0565309",
        50: "0.475444, 0.26489, 0.0565308",
    },
}
INFERRED = {"alpha": 0.975, "gamma": 13.43}  # what Example 1's first columns suggest
SOLVER = jp.RK4(0.05)
SLACK = 1e-3  # a start is inside its bounds, or with the other starts, if it is this near


def run(out: Path, small: bool) -> None:
    findings = Findings(out)
    with findings.figure("examples", 2, 2, width=5) as axes:
        for number, row in zip(TABLES, axes):
            example(findings, number, row)
    inferred_parameters(findings)
    closing(findings, 5 if small else 56)
    findings.finish()


def example(findings: Findings, number: int, axes: np.ndarray) -> None:
    model = jp.models.kolmogorov(example=number).with_solver(SOLVER)
    printed = TABLES[number]
    bounds = jp.block_bounds(model)
    ours = {k: bounds.iterates.sel(iteration=k).values for k in printed}
    agree = np.array([deviation(printed[k].split(", "), ours[k]) < 1 for k in printed])
    rows = ((k, printed[k], shown(ours[k]), f"{cells.sum()} of 3") for k, cells in zip(printed, agree))
    findings.table(f"example-{number}", ("Iteration", "Paper: x1, x2, y", "Ours", "Cells that agree"), rows)
    title = f"Example {number}"
    findings.digits(f"{title}: the first y", printed[1].split(", ")[2], ours[1][2])
    rest = np.delete(agree, 2)
    findings.claim(
        f"{title}: the rest of the table", f"{rest.size} cells", f"{rest.sum()} agree in every digit", rest.all()
    )

    path = jp.simulate(model, time=200, keep=("trajectory", "final"))
    distance = np.abs(path.final - bounds.limit).max().item()
    findings.claim(f"{title}: simulation ends at the scheme's limit", "yes", f"within {distance:.0e}", distance < 1e-6)
    gamma = model.params["gamma"].item()
    findings.claim(
        f"{title}: gamma meets the annex's condition",
        shown(gamma),
        f"must exceed {bounds.least_gamma.item():.4f}",
        bounds.valid,
    )
    conditions = jp.kolmogorov_bounds(model).conditions
    failed = ", ".join(conditions.condition.values[~conditions.values])
    findings.claim(f"{title} is a case of Theorem 4.2", "P1-P3", f"fails {failed}" if failed else "P1-P3", not failed)

    jp.plot.bounds(bounds.isel(iteration=slice(50)), axes[0]).set_title(f"{title}: the block scheme")
    jp.plot.trajectory(path.sel(time=slice(40)), axes[1]).set(title=f"Figure {number}: simulation", ylabel="density")
    for level in bounds.limit:
        axes[1].axhline(level, color="0.5", lw=0.6, ls=":")


def inferred_parameters(findings: Findings) -> None:
    iterates = jp.block_bounds(jp.models.kolmogorov(example=1, **INFERRED)).iterates
    for columns in ([1, 2, 3, 4], [47, 48, 49, 50]):
        printed = np.array([TABLES[1][k].split(", ") for k in columns], float)
        distance = np.abs(iterates.sel(iteration=columns) - printed).max().item()
        statement = "Example 1 with alpha = {alpha}, gamma = {gamma}: ".format(**INFERRED)
        findings.claim(
            f"{statement}iterations {columns[0]}-{columns[-1]}, to 0.002",
            "the table",
            f"within {distance:.2g}",
            distance < 2e-3,
        )


def closing(findings: Findings, side: int) -> None:
    """Where the bounds of a seasonal community close, and what simulation from several starts finds there."""
    model = jp.models.kolmogorov(2, 2).with_solver(SOLVER)
    plane = jp.grid({"d": np.linspace(0, 0.8, side), "B[0,1]": np.linspace(-0.15, 1.5, side)})
    plane = plane.derive({"B[1,0]": lambda v: v.B[:, 0, 1]})
    bounds = jp.kolmogorov_bounds(model, plane)
    # Each prey ahead in turn, so that rival attractors are found.
    starts = jp.table(x=[[2, 0.01], [0.01, 2], [1, 1], [0.05, 0.05]], y=[[0.5, 0.1], [0.1, 0.5], [2, 2], [0.01, 0.01]])
    checked = bounds.isel(phase=slice(None, None, 8))
    period = model.period()
    times = period * (300 + checked.phase.values)
    path = jp.simulate(model, plane * starts, time=times[-1], keep="trajectory", times=times).trajectory
    path = path.rename(time="phase").assign_coords(phase=checked.phase, d=checked["d"])
    escape = np.maximum(path - checked.upper, checked.lower - path).max(["member", "phase", "variable"])
    inside = (escape < SLACK).sum().item()
    valid = bounds.valid.sum().item()
    findings.claim(
        "Theorem 4.2: solutions end inside the bounds",
        "always",
        f"at {inside:,} of {valid:,} parameter values, from {starts.size} starts each",
        inside == valid,
    )
    odd, even = (bounds.iterates.where(bounds.valid)[..., first::2, :].diff("iteration") for first in (0, 1))
    against = max(odd.max().item(), -even.min().item(), 0)
    findings.claim("(6): odd iterates fall, even ones rise", "always", f"to within {against:.1g}", against < 1e-8)

    together = (path.max("member") - path.min("member")).max(["phase", "variable"]) < SLACK
    cases = {
        "close": bounds.closed,
        "stay apart": bounds.valid & ~bounds.closed & bounds.settled,
        "are still narrowing": bounds.valid & ~bounds.closed & ~bounds.settled,
        "do not apply": ~bounds.valid,
    }
    rows = ((name, (where & together).sum().item(), (where & ~together).sum().item()) for name, where in cases.items())
    findings.table("closing", ("The bounds", "The starts end together", "The starts end apart"), rows)

    with findings.figure("closing", 1, 2, width=5.6) as (left, right):
        jp.plot.bounds(bounds, left)
        draw_categories(right, xr.where(together, 0, 1), [(0, colour(0), "end together"), (1, colour(1), "end apart")])
        for ax, title in ((left, "The general scheme"), (right, f"Simulation from {starts.size} starts")):
            ax.set(title=title, xlabel="predation d", ylabel="competition between the prey")
    with findings.figure("season", width=6.4) as ax:
        place = {"d": 0.2, "B[0,1]": 0.1}
        simulated = path.sel(place, method="nearest")
        one = jp.table({name: [simulated[name].item()] for name in place}).derive(plane.derived)
        jp.plot.bounds(jp.kolmogorov_bounds(model, one, iterations=4), ax, against="phase")
        for column in range(4):
            ax.plot(checked.phase, simulated.isel(variable=column).T, "o", ms=3, color=colour(column))
        ax.set_title("The bounds after four iterations, and simulation (dots)")
