"""Mend a flow's rule where its terms cancel as populations become rare.

A per-capita rate such as (1 - exp(-x)) / x has a limit at 0, but loses its digits on the way there, and is wrong or 0/0
below 1e-16. Where its round-off has grown too large, it is read at a higher density at which it has reached its limit.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.compiler.layout import Layout, Leaves
from jaxpop.compiler.program import BoundProgram
from jaxpop.compiler.rarely import rarely
from jaxpop.compiler.round_off import round_off

# A rate is replaced if its round-off is this many times that at the higher density, and if the two differ by no more
# than this many times its round-off. So a level that is too high for some member's parameters does it no harm.
_WORSE = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cancellation:
    """The groups of leaves whose rarity makes terms cancel. A group is raised together, which keeps its ratios."""

    levels: np.ndarray  # a state for each group, to which its commonest leaf is raised
    groups: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    def mended(
        self,
        rule: BoundProgram,
        layout: Layout,
        proportional: Sequence[bool],
        x: Leaves,
        extras: Leaves,
        changes: Leaves,
    ) -> Leaves:
        """The rule's `changes` at `x`, with better ones in place of those that round-off has spoiled."""
        raised = self._raised(layout, x)

        def better() -> Leaves:
            there = rule(raised, *extras)
            errors = zip(round_off(rule, x, extras), round_off(rule, raised, extras))
            mended = []
            for scales, low, high, own, other, (error, other_error) in zip(
                proportional, x, raised, changes, there, errors
            ):
                share = jnp.where(high == 0, 1, low / jnp.where(high == 0, 1, high)) if scales else 1
                is_spoiled = (error > _WORSE * share * other_error) & (jnp.abs(own - share * other) <= _WORSE * error)
                mended.append(jnp.where(is_spoiled | ~jnp.isfinite(own), share * other, own))
            return tuple(mended)

        return rarely(jnp.stack([(a != b).any() for a, b in zip(raised, x)]).any(), better, changes)

    def limited(self, layout: Layout, x: Leaves, errors: Leaves) -> Leaves:
        """The rule's round-off once it is `mended`, roughly."""
        return tuple(
            jnp.where(high > low, error * (low / high), error)
            for low, high, error in zip(x, self._raised(layout, x), errors)
        )

    def _raised(self, layout: Layout, x: Leaves) -> Leaves:
        raised = list(x)
        for group, level in zip(self.groups, map(layout.unflatten, self.levels)):
            most = functools.reduce(jnp.maximum, [raised[leaf] / level[leaf] for leaf in group])
            divisor = jnp.where((most > 0) & (most < 1), most, 1)
            for leaf in group:
                raised[leaf] = raised[leaf] / divisor
        return tuple(raised)
