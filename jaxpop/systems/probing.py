"""Learn how a rule behaves where a population is 0, by trying it at random states, parameters and times."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxpop.compiler.emitter.cpu import ONE_MEMBER, CpuKernel
from jaxpop.compiler.emitter.emission import Spec, emit, trace
from jaxpop.compiler.emitter.ir import Unsupported
from jaxpop.compiler.layout import Layout, Leaves
from jaxpop.compiler.program import Program
from jaxpop.hints import PyTree
from jaxpop.systems.model import Model

_PROBES = 96
_SHARE_AT_FLOOR = 0.25  # so that each population is absent in some probes, and most others present
_SPREADS = (0.3, 5)  # of the logarithms of the values: from all near 1 to all over four decades
_LATEST = 10  # the typical time
_LARGEST_DISCRETE = 8
_TRACE = 1e-120  # a population whose square is still a normal number
_PROPORTIONAL_VARIANCE = 1e24 * _TRACE**2  # far above what any rate gives, and far below the variance of a root


class _Probes(NamedTuple):
    state: list[np.ndarray]
    results: list[np.ndarray]


_probed: dict[object, _Probes] = {}


def proportional_leaves(model: Model) -> tuple[bool, ...]:
    """Which leaves the rule maps to 0 whenever they are 0.

    Parameters are random too, so that an inflow whose rate defaults to 0 is still seen.
    """
    state, results = _probe(model, model.program(np.float64), model.noise_layout, 0.0)
    return tuple(not (np.abs(r[x == 0]) > 0).any() for x, r in zip(state, results))


def diffusion_near_zero(model: Model) -> tuple[list[bool], list[bool]]:
    """For each leaf, whether its noise vanishes with it, and whether it does so at least in proportion."""
    diffusion = model.diffusion_program(np.float64)
    assert diffusion is not None

    def variance_below(floor: float, bound: float) -> list[bool]:
        state, results = _probe(model, diffusion.program, diffusion.processes, floor)
        return [not (r[x == floor] > bound).any() for x, r in zip(state, results[len(state) :])]

    return variance_below(0.0, 0.0), variance_below(_TRACE, _PROPORTIONAL_VARIANCE)


def _probe(model: Model, program: Program, noise: Layout | None, floor: float) -> _Probes:
    """Random states, some of whose elements are `floor`, and the program's results there."""
    discrete = model.parameter_layout.leaves_in(model.discrete)
    key = (program.structure, program.fingerprint(), discrete, floor)
    if key not in _probed:
        random = np.random.default_rng(0)

        def draw(shape: tuple[int, ...]) -> np.ndarray:
            spread = np.linspace(*_SPREADS, _PROBES).reshape(-1, *[1] * len(shape))
            return np.exp(spread * random.normal(size=(_PROBES, *shape)))

        state = [
            np.maximum(draw(shape) * (random.random((_PROBES, *shape)) > _SHARE_AT_FLOOR), floor)
            for shape in model.layout.leaf_shapes
        ]
        params = [
            random.integers(0, _LARGEST_DISCRETE, (_PROBES, *shape)).astype(float) if whole else draw(shape)
            for shape, whole in zip(model.parameter_layout.shapes, discrete)
        ]
        t = _LATEST * draw(())
        normals = [random.normal(size=(_PROBES, *shape)) for shape in (noise.leaf_shapes if noise else ())]
        with jax.core.eval_context(), jax.enable_x64(True):
            _probed[key] = _Probes(state, _evaluate(program, (params, state, t, *normals)))
    return _probed[key]


def _evaluate(program: Program, probes: PyTree) -> list[np.ndarray]:
    own, structure = jax.tree.flatten(probes)
    numbers, form = jax.tree.flatten(program)
    members = tuple(Spec(array.shape[1:], array.dtype) for array in own)
    shared = tuple(Spec(array.shape, array.dtype) for array in numbers)
    return jax.device_get(_compiled(structure, form, members, shared)(own, numbers))


@functools.lru_cache(maxsize=64)
def _compiled(
    structure: PyTreeDef, form: PyTreeDef, members: tuple[Spec, ...], shared: tuple[Spec, ...]
) -> Callable[..., list[np.ndarray]]:
    """Programs that differ only in their numbers share it."""

    def one(probe: Sequence[Array], numbers: Sequence[Array]) -> Leaves:
        params, *arguments = jax.tree.unflatten(structure, probe)
        return jax.tree.unflatten(form, numbers).bind(params)(*arguments)

    try:
        return CpuKernel(emit(trace(one, members, shared)[0]), ONE_MEMBER)
    except Unsupported:
        return jax.jit(jax.vmap(one, (0, None)))
