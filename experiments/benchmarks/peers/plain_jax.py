"""`jit(vmap(scan))` with the model's own rule, on the faster of a stacked state and a tuple."""

import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpop as jp
from experiments.benchmarks.works import Work

jax.config.update("jax_enable_x64", True)


def prepared_rule(work: Work, stacked: bool = False) -> tuple[Callable[[Any, Any], Any], Any, Any]:
    """The rule as a function of (state, swept parameters), and both of those for every member."""
    model = work.model(jp)
    ends = np.cumsum([value.size for value in model.state.values()])

    def entries(x: Any) -> tuple[Any, ...]:
        sizes = zip(ends, model.state.values())
        return tuple(x[..., end - value.size : end] if value.shape else x[..., end - 1] for end, value in sizes)

    def rule(x: Any, swept: dict[str, Any]) -> Any:
        params = model.parameter_layout.record([swept.get(name, value) for name, value in model.params.items()])
        results = model.rule(model.layout.record(entries(x) if stacked else x), params, 0)
        results = results if isinstance(results, tuple) else (results,)
        return jnp.hstack(results) if stacked else tuple(results)

    state, swept = jp.grid({work.swept: work.values()}).inputs(model, range(work.members))
    return rule, *jax.device_put(jax.tree.map(np.ascontiguousarray, (state if stacked else entries(state), swept)))


def as_table(state: Any) -> np.ndarray:
    return np.column_stack(jax.device_get(jax.tree.leaves(state)))


def calibrate(work: Work) -> dict[str, bool]:
    def seconds(stacked: bool) -> float:
        return min(timeit.repeat(prepare(work, stacked), number=1, repeat=2))

    return {"stacked": min((True, False), key=seconds)}


def prepare(work: Work, stacked: bool) -> Callable[[], np.ndarray]:
    rule, state, swept = prepared_rule(work, stacked)
    is_map = work.model(jp).kind == "map"
    h = work.dt

    def moved(x: Any, slope: Any, by: float) -> Any:
        return jax.tree.map(lambda a, b: a + by * b, x, slope)

    def rk4(x: Any, p: Any) -> Any:
        k1 = rule(x, p)
        k2 = rule(moved(x, k1, h / 2), p)
        k3 = rule(moved(x, k2, h / 2), p)
        k4 = rule(moved(x, k3, h), p)
        return moved(x, moved(moved(k1, k4, 1), moved(k2, k3, 1), 2), h / 6)

    step, steps = (rule, work.time) if is_map else (rk4, round(work.time / h))

    @jax.jit
    @jax.vmap
    def run(x: Any, p: Any) -> Any:
        return jax.lax.scan(lambda x, _: (step(x, p), None), x, length=steps)[0]

    return lambda: as_table(run(state, swept))
