"""Monte Carlo and gradients of a map by `jit(vmap(scan))`, in chunks that stay in the cache, on a thread per core."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxpop as jp
from experiments.benchmarks.works import QUANTILES, Work, starts_around

jax.config.update("jax_enable_x64", True)

_SAMPLED_AT_ONCE = 2**16
_DIFFERENTIATED_AT_ONCE = 2**9  # each keeps every step for the way back


def prepare(work: Work) -> Callable[[], np.ndarray]:
    model = work.model(jp)
    threads = ThreadPoolExecutor(os.cpu_count())

    def path(x: Any, params: Any) -> tuple[Any, Any]:
        """The final state, and the mean of the first variable."""

        def step(carry: Any, _: None) -> Any:
            x = tuple(model.rule(model.layout.record(carry[0]), model.parameter_layout.record(params), 0))
            return (x, carry[1] + carry[0][0]), None

        x, total = jax.lax.scan(step, (x, 0.0), length=work.time)[0]
        return x, total / work.time

    params = list(model.params.values())
    final = jax.jit(jax.vmap(lambda *x: path(x, params)[0]))
    gradient = jax.jit(jax.vmap(jax.grad(lambda params, *x: path(x, params)[1]), (None, *[0] * len(model.state))))

    def monte_carlo() -> np.ndarray:
        finals = np.empty((len(model.state), work.members))

        def chunk(first: int) -> None:
            random = np.random.default_rng(first)
            starts = [value * random.uniform(*work.span, _SAMPLED_AT_ONCE) for value in model.state.values()]
            for row, values in zip(finals, final(*starts)):
                row[first : first + _SAMPLED_AT_ONCE] = np.asarray(values)[: work.members - first]

        def summary(row: np.ndarray) -> list[float]:
            return [row.mean(), row.std(), *np.quantile(row, QUANTILES, overwrite_input=True)]

        list(threads.map(chunk, range(0, work.members, _SAMPLED_AT_ONCE)))
        return np.transpose(list(threads.map(summary, finals)))

    def gradients() -> np.ndarray:
        starts = starts_around(model, work, jp).inputs(model, range(work.members)).state
        chunks = np.resize(starts, (-(-len(starts) // _DIFFERENTIATED_AT_ONCE), _DIFFERENTIATED_AT_ONCE, len(starts.T)))
        return np.vstack(list(threads.map(lambda x: np.transpose(gradient(params, *x.T)), chunks)))[: work.members]

    return monte_carlo if work.kind == "monte carlo" else gradients
