"""Numba, with `prange` over members and each member's state in local variables."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, prange

from experiments.benchmarks.works import Work


@njit(parallel=True, error_model="numpy")
def conflict(values: np.ndarray, steps: int, out: np.ndarray) -> None:
    for member in prange(len(values)):
        P1 = values[member]
        P2 = 5.0
        R1 = 7.0
        R2 = 10.0
        alpha = 0.01
        for _ in range(steps):
            P1, P2 = P1 + P1 * (1 - 0.03 * P2 - 0.01 * P1), P2 + P2 * (-0.04 + 0.01 * P1)
            R1, R2 = R1 + R1 * (1 - 0.03 * R2 - 0.01 * R1), R2 + R2 * (-0.04 + 0.01 * R1)
            P = P1 + P2
            R = R1 + R2
            per_z = 1 / (P * R - alpha * (P1 * R1 + P2 * R2))
            P1, R1 = P1 * (R - alpha * R1) * (P * per_z), R1 * (P - alpha * P1) * (R * per_z)
            P2, R2 = P2 * (R - alpha * R2) * (P * per_z), R2 * (P - alpha * P2) * (R * per_z)
        out[member] = P1, P2, R1, R2


@njit(parallel=True, error_model="numpy")
def defense(values: np.ndarray, steps: int, out: np.ndarray) -> None:
    birth = math.exp(0.25)
    survival = math.exp(-0.025)
    phi_H = math.expm1(0.25)
    phi_P = math.expm1(0.025) / 0.1
    for member in prange(len(values)):
        H = 10.0
        P = 0.6
        gh = values[member] * 0.25
        for _ in range(steps):
            H = birth * H / (1 + phi_H * P)
            P = P * (survival * (1 + 0.01 * phi_P * H) - gh * math.log(P))
        out[member] = H, P


@njit(inline="always")
def _field(x: Any, rate: float) -> Any:
    X1, X2, Xh, a12, a1h, a2h, ahh = x
    return (
        X1 * (0.2 - 0.002 * X1 - a12 * X2 - 2 * a1h * Xh),
        X2 * (1 - 0.35 * X2 - a12 * X1 - 2 * a2h * Xh),
        Xh * (1 - (0.35 + ahh) * Xh - a1h * X1 - a2h * X2),
        (X1 * X2 - a12) * rate,
        (X1 * Xh - a1h) * rate,
        (X2 * Xh - a2h) * rate,
        (Xh * Xh - ahh) * rate,
    )


@njit(inline="always")
def _moved(x: Any, k: Any, h: float) -> Any:
    return (
        x[0] + h * k[0], x[1] + h * k[1], x[2] + h * k[2], x[3] + h * k[3],
        x[4] + h * k[4], x[5] + h * k[5], x[6] + h * k[6],
    )  # fmt: skip


@njit(parallel=True, error_model="numpy")
def reduced(values: np.ndarray, steps: int, out: np.ndarray) -> None:
    for member in prange(len(values)):
        x = (0.03, 2.5, 0.15, 0.075, 0.0045, 0.375, 0.0225)
        rate = 1 / values[member]
        h = 0.1
        for _ in range(steps):
            k1 = _field(x, rate)
            k2 = _field(_moved(x, k1, h / 2), rate)
            k3 = _field(_moved(x, k2, h / 2), rate)
            k4 = _field(_moved(x, k3, h), rate)
            x = _moved(x, _moved(_moved(k1, k4, 1.0), _moved(k2, k3, 1.0), 2.0), h / 6)
        out[member] = x


def prepare(work: Work) -> Callable[[], np.ndarray]:
    name, width, steps = work.kernel()
    values = work.values()

    def run() -> np.ndarray:
        out = np.empty((work.members, width))
        globals()[name](values, steps, out)
        return out

    return run
