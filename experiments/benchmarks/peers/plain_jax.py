"""`jit(vmap(scan))` over a state vector, with the model's own rule."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpop as jp
from experiments.benchmarks.works import Work

jax.config.update("jax_enable_x64", True)


def on_vectors(work: Work) -> tuple[Callable[[Any, Any], Any], Any, Any]:
    """The rule as a function of (state vector, swept parameters), and both of those for every member."""
    model = work.model(jp)
    layout = model.layout
    ends = np.cumsum([value.size for value in model.state.values()])

    def rule(x: Any, swept: dict[str, Any]) -> Any:
        entries = [x[end - v.size : end] if v.shape else x[end - 1] for end, v in zip(ends, model.state.values())]
        params = [swept.get(name, value) for name, value in model.params.items()]
        results = model.rule(layout.record(entries), model.parameter_layout.record(params), 0)
        return jnp.hstack(results) if isinstance(results, tuple) else results

    state, swept = jp.grid({work.swept: work.values()}).inputs(model, range(work.members))
    return rule, *jax.device_put((np.ascontiguousarray(state), swept))


def prepare(work: Work) -> Callable[[], np.ndarray]:
    rule, state, swept = on_vectors(work)
    is_map = work.model(jp).kind == "map"
    h = work.dt

    def rk4(x: Any, p: Any) -> Any:
        k1 = rule(x, p)
        k2 = rule(x + h / 2 * k1, p)
        k3 = rule(x + h / 2 * k2, p)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rule(x + h * k3, p))

    step, steps = (rule, work.time) if is_map else (rk4, round(work.time / h))

    @jax.jit
    @jax.vmap
    def run(x: Any, p: Any) -> Any:
        return jax.lax.scan(lambda x, _: (step(x, p), None), x, length=steps)[0]

    return lambda: np.asarray(run(state, swept))
