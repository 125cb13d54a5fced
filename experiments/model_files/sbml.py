"""Run cases of the SBML Test Suite, at default settings, against its expected results."""

import itertools
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxpop as jp
from jaxpop.formats.model_files.sbml.document import Document
from jaxpop.formats.model_files.sbml.inventory import Inventory

RUNS = 10_000
MEAN_RANGE = 3  # the suite's limits, in standard errors
SPREAD_RANGE = 5
# Of a hundred comparisons in a case, chance fails about 0.3. They come in runs, since the times share their paths.
MOST_MISSES = 3
ROUND_OFF = 1e-9  # where every run has the same value


class Case(NamedTuple):
    model: Path
    settings: dict[str, str]
    expected: dict[str, np.ndarray]  # by column

    @classmethod
    def read(cls, settings: Path) -> "Case":
        """With the model in the latest Level and Version that it comes in."""
        number = settings.name.removesuffix("-settings.txt")
        pairs = (line.partition(":") for line in settings.read_text().splitlines())
        heading, *rows = settings.with_name(f"{number}-results.csv").read_text().strip().splitlines()
        columns = np.array([row.split(",") for row in rows], float).T
        return cls(
            max(settings.parent.glob(f"{number}-sbml-l?v?.xml")),
            {key: value.strip() for key, _, value in pairs},
            dict(zip([name.strip() for name in heading.split(",")][1:], columns[1:])),
        )

    def listed(self, key: str) -> list[str]:
        return self.settings.get(key, "").replace(",", " ").split()

    def quantities(self) -> dict[str, str]:
        """The suite asks for each species as an amount or as a concentration, whichever the model has."""
        inventory = Inventory(Document(self.model))
        quantities = {}
        for identifier in self.listed("variables"):
            text = name = inventory.names[identifier]
            if name in inventory.species:
                if inventory.is_concentration(name) and identifier in self.listed("amount"):
                    text = f"{name}*{inventory.compartment_of(name)}"
                elif not inventory.is_concentration(name) and identifier in self.listed("concentration"):
                    text = f"{name}/{inventory.compartment_of(name)}"
            quantities[identifier] = text
        return quantities

    def trajectories(self, kind: str, ensemble=None) -> dict[str, np.ndarray]:
        model = jp.read_model(self.model, kind=kind)
        start = float(self.settings["start"])
        end = start + float(self.settings["duration"])
        times = np.linspace(start, end, int(self.settings["steps"]) + 1)
        quantities = self.quantities()
        result = jp.simulate(model, ensemble, time=end, keep="trajectory", times=times, of=quantities, progress=False)
        return {name: result.trajectory.sel(variable=name).values for name in quantities}


def judge_flow(case: Case) -> tuple[str, str]:
    tolerances = {"atol": float(case.settings["absolute"]), "rtol": float(case.settings["relative"])}
    missed = [
        name
        for name, found in case.trajectories("flow").items()
        if not np.isclose(found, case.expected[name], equal_nan=True, **tolerances).all()
    ]
    return ("wrong", ", ".join(missed)) if missed else ("right", "")


def judge_process(case: Case) -> tuple[str, str]:
    misses = 0
    for name, runs in case.trajectories("stochastic", jp.sample(RUNS)).items():
        mean = case.expected[f"{name}-mean"]
        deviation = case.expected[f"{name}-sd"]
        varies = deviation > 0
        misses += np.sum(~np.isclose(runs[:, ~varies], mean[~varies], rtol=ROUND_OFF, atol=ROUND_OFF).all(axis=0))
        standard = (runs[:, varies] - mean[varies]) / deviation[varies]
        misses += np.sum(~(np.sqrt(RUNS) * np.abs(standard.mean(axis=0)) < MEAN_RANGE))
        misses += np.sum(~(np.sqrt(RUNS / 2) * np.abs(standard.var(axis=0, ddof=1) - 1) < SPREAD_RANGE))
    return "right" if misses <= MOST_MISSES else "wrong", f"{misses} missed" if misses else ""


def judge(case: Case) -> tuple[str, str]:
    """The verdict, and its reason."""
    try:
        return judge_process(case) if "meanRange" in case.settings else judge_flow(case)
    except jp.InputError as error:
        return "refused", str(error)


def validate(folder: Path) -> bool:
    """Print each case that is not simply right, and the totals of each folder. True if there are cases, none wrong."""
    found = sorted(folder.rglob("*-settings.txt"))
    wrong = 0
    for group, paths in itertools.groupby(found, _group_of):
        verdicts = Counter(right=0, refused=0, wrong=0)
        for path in paths:
            case = Case.read(path)
            verdict, reason = judge(case)
            jax.clear_caches()  # hundreds of compiled models would fill the memory
            verdicts[verdict] += 1
            if reason:
                print(f"{case.model.name}: {verdict}: {reason}", flush=True)
        print(f"{group}: " + ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()), flush=True)
        wrong += verdicts["wrong"]
    if not found:
        print(f"{folder} holds no .ode file, and no case of the SBML Test Suite.")
    return bool(found) and not wrong


def _group_of(settings: Path) -> Path:
    """The suite itself has a folder for each case."""
    return settings.parent.parent if settings.parent.name.isdecimal() else settings.parent
