"""Ordinary `jit(vmap(...))`: the reference, and the path for other devices and for what the emitter lacks."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.execution.kernels.base import Request
from jaxpop.execution.kernels.padded import TILE, Launch, PaddedKernel, power_of_two
from jaxpop.execution.targets import Target
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Pace
from jaxpop.integration.system import System

# On an accelerator each pass of a loop is a launch, and one whose length depends on data waits for the host.
ACCELERATOR_PACE = Pace(block=64, unroll=16)

_CPU_BYTES = 2**21  # of a call's arrays
_MOST_ON_A_CPU = 2**14


class XlaKernel(PaddedKernel):
    def __init__(self, request: Request, target: Target, reason: str) -> None:
        self.path = "accelerator" if target.path == "accelerator" or target.device.platform != "cpu" else "plain"
        self.reason = reason
        self._function = jax.jit(self._paced if self.path == "accelerator" else request.apply, inline=True)
        self.request = request
        results, self.results = jax.tree.flatten(jax.eval_shape(self._function, *request.specs()))
        super().__init__(request, results, target)
        if self.path == "plain":
            self.most = power_of_two(_CPU_BYTES // self.member_bytes, min(self.most, TILE), _MOST_ON_A_CPU)

    def _paced(self, member: Sequence[Array], shared: Sequence[Array]) -> PyTree:
        def paced(node: object) -> object:
            if not isinstance(node, System):
                return node
            return dataclasses.replace(node, form=dataclasses.replace(node.form, pace=ACCELERATOR_PACE))

        own, common = self.request.structure.unflatten([*member, *shared])
        return self.request.function(*own, *jax.tree.map(paced, common, is_leaf=lambda node: isinstance(node, System)))

    def capacity_for(self, count: int) -> int:
        return self.most if self.path == "plain" else super().capacity_for(count)

    def program(self, capacity: int) -> Launch:
        batched = jax.vmap(lambda member, shared: jax.tree.leaves(self._function(member, shared)), in_axes=(0, None))

        def at_once(members: Sequence[Array], sent: Sequence[Array]) -> list[Array]:
            *shared, count = sent
            # Spare rows may hold anything, so they repeat the last member, and finish when it does.
            rows = jnp.minimum(jnp.arange(capacity), count - 1)
            return batched([jnp.take(column, rows, axis=0, mode="clip") for column in members], shared)

        if not self.target.on_host:
            return at_once
        if self.path == "accelerator" or capacity <= TILE:
            return lambda members, sent: batched(members, sent[:-1])
        batched = jax.jit(batched, inline=True)  # so that finding the shapes and looping share one trace

        # One size of tile, since XLA may round differently for another. Empty tiles are skipped.
        def over_tiles(members: Sequence[Array], sent: Sequence[Array]) -> list[Array]:
            *shared, count = sent

            def tile(index: Array | int) -> list[Array]:
                return [lax.dynamic_slice_in_dim(column, index * TILE, TILE) for column in members]

            def one_tile(index: Array, results: list[Array]) -> list[Array]:
                parts = zip(results, batched(tile(index), shared))
                return [lax.dynamic_update_slice_in_dim(whole, part, index * TILE, 0) for whole, part in parts]

            empty = [jnp.zeros((capacity, *x.shape[1:]), x.dtype) for x in jax.eval_shape(batched, tile(0), shared)]
            return lax.fori_loop(0, (count + TILE - 1) // TILE, one_tile, empty)

        return over_tiles
