"""Compile the kernels of every analysis and stock model with ptxas and with XLA, for sm_75, sm_80 and sm_90.

    python -m experiments.gpu_check [NAME ...] [--dtype float32] [--fallback]

It needs `jax[cuda13-local]` and `ptxas`, but no GPU, and runs nothing on one. Each call runs on the CPU, and every
kernel that it asks for is compiled again for the cards. It fails if one does not compile, or needs an operation that
the emitter lacks.
"""

import argparse
import functools
import os
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np

import jaxpop as jp
from experiments.gpu_check.calls import analyses, special_runs, stock_runs
from experiments.gpu_check.cards import ARCHITECTURES, assembled, described_card, ptxas
from experiments.gpu_check.launches import busiest_block
from experiments.gpu_check.requests import recording
from jaxpop.compiler.emitter.ir import Unsupported, Value
from jaxpop.execution.kernels.base import Request, emitted
from jaxpop.execution.kernels.card import PtxKernel
from jaxpop.execution.kernels.xla import ACCELERATOR_PACE, XlaKernel
from jaxpop.study.records.record import Example

_CAPACITY = 2**15
_MOVES = ("phi", "result", "select", "load", "store", "view", "neg", "abs")  # which need no arithmetic unit

cards = functools.cache(lambda: [described_card(architecture) for architecture in ARCHITECTURES])


class Figures(NamedTuple):
    registers: int  # the most on any card
    spilled: int
    doubles: int  # float64 operations in the innermost loops
    too_large: bool = False  # for one thread, so that XLA's own kernels stand in


def _is_double(value: Value) -> bool:
    return value.op not in _MOVES and any(each.dtype == np.float64 for each in (value, *value.args))


@functools.cache
def compiled(request: Request) -> Figures:
    values = emitted(request)[0].live.uses
    try:
        kernels = [PtxKernel(request, card) for card in cards()]
    except Unsupported:
        for card in cards():
            XlaKernel(request, card, "").compiled(_CAPACITY)
        return Figures(0, 0, 0, too_large=True)
    resources = []
    for kernel, card in zip(kernels, cards()):
        resources.append(assembled(kernel.assembly, card.architecture))
        kernel.compiled(_CAPACITY)
    deepest = max(value.region.depth for value in values)
    steps: dict[object, int] = {}
    for value in values:
        if value.region.depth == deepest > 0:
            steps[value.region] = steps.get(value.region, 0) + _is_double(value)
    return Figures(*np.max(resources, axis=0), min(steps.values(), default=0))


def emitted_row(requests: list[Request]) -> str:
    try:
        figures = [compiled(request) for request in requests]
    except Unsupported as missing:
        raise SystemExit(f"The emitter does not cover {missing}.") from None
    registers, spilled, doubles, _ = np.max(figures, axis=0)
    return f"{registers} | {spilled} | {doubles} | {sum(each.too_large for each in figures)}"


def fallback_row(requests: list[Request]) -> str:
    programs = [XlaKernel(request, cards()[1], "").compiled(_CAPACITY) for request in requests]
    blocks = [block for p in programs if (block := busiest_block(p.as_text(), ACCELERATOR_PACE.block))]
    launches, waits = np.max(blocks or [(0, 0)], axis=0)
    return f"{launches:.2f} | {waits:.0f}"


def requests_of(call: Example, dtype: str) -> list[Request]:
    with recording() as requests:
        try:
            call(dtype=dtype, threads=1, progress=False)
        except jp.InputError as error:
            if dtype == "float64" or "float" not in str(error):
                raise
    return list(requests)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only the rows that start with these")
    parser.add_argument("--dtype", choices=("float64", "float32"), help="by default both")
    parser.add_argument("--fallback", action="store_true", help="compile XLA's own kernels instead, for sm_80")
    options = parser.parse_args()
    os.environ["PATH"] += os.pathsep + os.path.dirname(ptxas())  # where XLA looks for it
    columns = "Registers | Spilled bytes | float64 a step | Too large for a thread"
    if options.fallback:
        columns = "Launches a step | Waits in a block"
    print(f"| Call | Precision | Kernels | {columns} |\n" + "|---" * (4 + columns.count("|")) + "|")
    for name, call in {**stock_runs(), **special_runs(), **analyses()}.items():
        for dtype in [options.dtype] if options.dtype else ("float64", "float32"):
            if name.startswith(tuple(options.names or [""])) and (requests := requests_of(call, dtype)):
                with jax.enable_x64(True):
                    row = (fallback_row if options.fallback else emitted_row)(requests)
                print(f"| {name} | {dtype} | {len(requests)} | {row} |", flush=True)


if __name__ == "__main__":
    main()
