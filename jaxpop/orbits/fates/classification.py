"""Take each initial condition to its fate, on its own. The census shares the same steps among many."""

import jax
import numpy as np

from jaxpop.ensembles.base import Inputs
from jaxpop.execution.batch import Batch, Runaway
from jaxpop.integration.observers.tangent import Tangent
from jaxpop.integration.status import NOT_ATTRACTING, OK, UNRESOLVED
from jaxpop.orbits.fates.aperiodic import examine_aperiodic
from jaxpop.orbits.fates.heteroclinic import examine_heteroclinic
from jaxpop.orbits.fates.invariant_set import InvariantSet, NoSet
from jaxpop.orbits.fates.periodic import examine_cycles, examine_equilibria
from jaxpop.orbits.fates.periodic_sets import PeriodicSet
from jaxpop.orbits.fates.scales import Scales
from jaxpop.orbits.fates.thresholds import LEAST_MULTIPLIER, ON_IT
from jaxpop.orbits.fates.trajectories import Budget, Trajectories, rows_in
from jaxpop.orbits.fates.verdicts import CHAOS, CONFIRMED, UNTESTED, Fates, Findings, with_extinction
from jaxpop.orbits.spectrum import uncrushed
from jaxpop.systems.model import Model

_RIVAL_STEPS = 2**17  # in the last round for which chaos beside another attractor is followed
_EXAMINATIONS = (examine_equilibria, examine_heteroclinic, examine_cycles, examine_aperiodic)


def classify(
    model: Model, inputs: Inputs, budget: Budget, *, generic: bool = False, aperiodic: bool = True, group: int = 1
) -> Fates:
    """The fate of each initial condition, at its own parameters. Call it inside a scope.

    Args:
        generic: as in `Trajectories.start`.
        aperiodic: whether to pay for exponents. Without them, only points and cycles are resolved.
        group: how many initial conditions in a row share their parameters.
    """
    fates = Fates.unresolved(*inputs.state.shape)
    tested = np.zeros(len(inputs.state), bool)
    runs = Trajectories.start(model, inputs, budget, generic=generic)
    while len(runs):
        runs = runs.advanced()
        _write(fates, runs.number, Fates.unresolved(len(runs), model.layout.size))
        fates.kind[runs.number] = np.where(runs.status == OK, UNRESOLVED, runs.status)
        runs = runs.take(runs.status == OK)
        for examine in _EXAMINATIONS if aperiodic else (examine_equilibria, examine_cycles):
            if not len(runs):
                break
            found = examine(runs)
            for place in np.flatnonzero(found.fates.evidence == UNTESTED).tolist():
                if not tested[number := runs.number[found.rows[place]]]:
                    tested[number] = _test(runs, found, place)
            rows, confirmed = rows_in(found, found.fates.evidence == CONFIRMED)
            _write(fates, runs.number[rows], confirmed)
            runs = runs.take(_open(fates, runs, group))
        runs = runs.take(~runs.exhausted)
    if aperiodic and model.kind == "flow":
        _restore_exponents(model, inputs, fates)
    return fates


def _restore_exponents(model: Model, inputs: Inputs, fates: Fates) -> None:
    """Over a long forcing period, even the largest multiplier may be too small to be known. Gram-Schmidt keeps it."""
    rows = np.flatnonzero((fates.kind >= 0) & (fates.exponent * fates.period < LEAST_MULTIPLIER))
    if len(rows):
        period = fates.period[rows]
        metric = np.where(fates.cut[rows], 0, fates.size[rows])
        batch = Batch.start(model, fates.state[rows], inputs.take(rows).swept).watch(Tangent(1), metric).advance(period)
        growth = batch.advance(2 * period).report()["growth"] - batch.report()["growth"]
        fates.exponent[rows] = uncrushed(growth[:, 0]) / period


def _write(fates: Fates, rows: np.ndarray, found: Fates) -> None:
    for whole, part in zip(jax.tree.leaves(fates), jax.tree.leaves(found)):
        whole[rows] = part


def _open(fates: Fates, runs: Trajectories, group: int) -> np.ndarray:
    """Chaos beside another attractor may be a transient on the way there, so it is followed for longer."""
    kind = fates.kind.reshape(-1, group)
    rival = ((kind >= 0) & (kind != CHAOS)).any(axis=1, keepdims=True) & (runs.round_steps < _RIVAL_STEPS)
    return ((kind == UNRESOLVED) | ((kind == CHAOS) & rival)).ravel()[runs.number]


def _test(runs: Trajectories, found: Findings, place: int) -> bool:
    """Put one orbit to the perturbation test, and confirm its fate if that decides it.

    Returns whether the test has said all that it can, so that it need not be repeated.
    """
    row = found.rows[place]
    fates = found.fates
    model = runs.model.at({name: values[row] for name, values in runs.swept.items()})
    runaway = Runaway(*rows_in(runs.runaway, row))
    scales = Scales(model, float(runs.step[row]), runs.budget.steps, runs.largest[row], runaway)
    orbit = PeriodicSet(scales, fates, place)
    verdict = orbit.verify()
    if isinstance(verdict, InvariantSet) and verdict.description is not None:
        if verdict.share_on_it(runs.state[[row]]) < 1:
            return False
        fates.kind[place] = with_extinction(runs.space, np.array(verdict.kind), fates.extinct[place])
        fates.evidence[place] = CONFIRMED
        fates.exponent[place] = verdict.description.exponents[0]
    elif fates.distance[place] < ON_IT and (
        verdict is NoSet.CONTINUUM or not (verdict is NoSet.UNCLEAR or runs.generic)
    ):
        fates.kind[place] = NOT_ATTRACTING
        fates.evidence[place] = CONFIRMED
    return True
