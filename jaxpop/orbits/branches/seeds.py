"""The equilibria from which branches are followed."""

import numpy as np

from jaxpop.orbits.branches.curve import with_values
from jaxpop.orbits.branches.tracing import ON_BRANCH, Branch
from jaxpop.orbits.curves import off_curve
from jaxpop.orbits.equilibria import search
from jaxpop.orbits.guesses import Guesses
from jaxpop.orbits.space import Space
from jaxpop.systems.model import Model


def find_seeds(
    model: Model, guesses: Guesses, parameter: str, places: np.ndarray
) -> tuple[Guesses, np.ndarray, np.ndarray]:
    """The equilibria at each of the parameter's `places`, those values, and which groups met a continuum."""
    count = guesses.group[-1] + 1
    guesses = guesses.repeat(len(places))
    place = np.arange(len(guesses.group)) % len(places)
    swept = with_values(model, guesses.swept, parameter, places[place])
    guesses = guesses._replace(group=guesses.group * len(places) + place, swept=swept)
    found = search(model, guesses.take(np.argsort(guesses.group, kind="stable")), count * len(places))
    group, place = np.divmod(found.points.group, len(places))
    degenerate = found.stability.degenerate
    # Where branches meet, the direction of each is unknown: such a seed serves only if there is no other place.
    rows = np.flatnonzero(~(degenerate & (found.continuum[found.points.group] | (len(places) > 1))))
    continuum = found.continuum.reshape(count, -1).sum(axis=1) > len(places) // 2
    return found.points._replace(group=group).take(rows), places[place[rows]], continuum


def distinct_seeds(space: Space, group: np.ndarray, seeds: np.ndarray, branches: list[Branch]) -> np.ndarray:
    """The seeds that do not lie on the branch of an earlier one."""
    repeated = np.zeros(len(seeds), bool)
    for row, (points, _, sizes, _) in enumerate(branches):
        if not repeated[row]:
            later = np.arange(row + 1, np.searchsorted(group, group[row], "right"))
            offsets = seeds[later, None] - points[:-1]
            offsets[..., :-1] = space.wrapped(offsets[..., :-1])
            same_species = ((seeds[later, :-1] == 0) == (seeds[row, :-1] == 0))[:, space.proportional].all(axis=1)
            on_branch = off_curve(offsets / sizes[1:], np.diff(points, axis=0) / sizes[1:]) < ON_BRANCH
            repeated[later] |= same_species & on_branch
    return np.flatnonzero(~repeated)
