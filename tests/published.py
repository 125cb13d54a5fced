"""Published systems with known answers. Tests share them, and so share their compilations."""

import jax.numpy as jnp
import numpy as np

import jaxpop as jp


def henon():
    return jp.Map(lambda s, p, t: (1 - p.a * s.x**2 + s.y, p.b * s.x), {"x": 0, "y": 0}, {"a": 1.4, "b": 0.3})


def logistic():
    return jp.Map(lambda s, p, t: p.r * s.x * (1 - s.x), {"x": 0.2}, {"r": 3.2})


def newton():
    def rule(s, p, t):
        z = s.x + 1j * s.y
        z = z - (z**3 - 1) / (3 * z**2)
        return z.real, z.imag

    return jp.Map(rule, {"x": 1, "y": 0})


def flour_beetle():
    def rule(s, p, t):
        return (
            p.b * s.A * jnp.exp(-p.cel * s.L - p.cea * s.A),
            (1 - p.mu) * s.L,
            s.P * jnp.exp(-p.c * s.A) + (1 - p.m) * s.A,
        )

    params = {"b": 6.598, "cea": 0.01155, "cel": 0.01209, "c": 0.0, "m": 0.96, "mu": 0.2055}
    return jp.Map(rule, {"L": 250, "P": 5, "A": 100}, params, positive=("L", "P", "A"))


def lorenz():
    def rule(s, p, t):
        return p.sigma * (s.y - s.x), s.x * (p.rho - s.z) - s.y, s.x * s.y - p.beta * s.z

    return jp.Flow(rule, {"x": 1, "y": 1, "z": 1}, {"sigma": 10, "rho": 28, "beta": 8 / 3})


def pendulum():
    def rule(s, p, t):
        return s.omega, -0.1 * s.omega + p.torque - jnp.sin(s.theta)

    return jp.Flow(rule, {"theta": 0, "omega": 0}, {"torque": 0.5}, angles="theta")


def duffing():
    def rule(s, p, t):
        return s.v, -0.08 * s.v - s.x**3 + 0.2 * jnp.cos(t)

    return jp.Flow(rule, {"x": 0, "v": 0}, forcing_period=2 * np.pi)


def magnetic_pendulum():
    angles = 2 * np.pi * np.arange(3) / 3
    magnets = np.stack([np.cos(angles), np.sin(angles)], axis=1)

    def rule(s, p, t):
        offsets = s.r - magnets
        pull = offsets / ((offsets**2).sum(axis=1, keepdims=True) + 0.04) ** 1.5
        return s.v, -0.64 * s.r - 0.2 * s.v - pull.sum(axis=0)

    return jp.Flow(rule, {"r": [0, 0], "v": [0, 0]})


def crawl(positive=("N", "P")):
    def rule(s, p, t):
        eaten = s.N * s.P / (s.N + 1)
        return 0.8 * s.N * (1 - s.N / 15) - 2.5 * eaten, 1.25 * eaten - 0.4 * s.P

    return jp.Flow(rule, {"N": 5, "P": 1}, positive=positive)


def lotka_volterra():
    def rule(s, p, t):
        return s.N * (p.a - s.P), s.P * (s.N - p.d)

    return jp.Flow(rule, {"N": 2, "P": 1}, {"a": 1, "d": 1}, positive=("N", "P"))


def four_competitors():
    a = [[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]
    return jp.Flow(
        lambda s, p, t: p.r * s.x * (1 - p.a @ s.x),
        {"x": [0.3013, 0.4586, 0.1307, 0.3557]},
        {"r": [1, 0.72, 1.53, 1.27], "a": a},
        positive="x",
    )


def rivals():
    def rule(s, p, t):
        return 2 * s.x / (1 + s.x + p.c * s.y), 2 * s.y / (1 + s.y + p.c * s.x)

    return jp.Map(rule, {"x": 1, "y": 1}, {"c": 2}, positive=("x", "y"))
