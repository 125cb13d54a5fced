"""Maps and flows: the two kinds of model that a user builds, and the solvers of each."""

import dataclasses
from collections.abc import Mapping
from typing import Self, Unpack

from numpy.typing import ArrayLike

from jaxpop.errors import InputError
from jaxpop.hints import Rule
from jaxpop.integration.solvers import Iterate, Solver, Tsit5
from jaxpop.systems.delays import check_lengths
from jaxpop.systems.model import Declarations, Model

_ENDLESS_STEPS = 2**52  # as many as a float can count


class Map(Model):
    """A discrete-time model: `rule(s, p, t)` returns the next value of each state entry, in order.

    Args:
        rule: pure JAX, for one member. `s` and `p` are named tuples, and `t` counts steps from 0.
        state: the entries' names and default initial conditions; scalars or arrays.
        params: the parameters' names and values; scalars or arrays.
        positive: entries that have left the domain if they turn negative.
        angles: entries with period 2π. They are kept in [-π, π].
        discrete: parameters that take whole numbers. The rule receives them as integers.
        forcing_period: the period of a rule that uses `t`: a number, a parameter's name or a function of `p`.
        ranges: the (low, high) of the initial conditions that a basin map covers by default.
        noise: names of random draws, or a dict of their names and shapes. The rule is then `rule(s, p, t, w)`,
            where `w` is a named tuple of independent standard normals, new at every step. See `jp.noise`.
        jumps: changes of the state, each a dict with `set` and one of `at`, `every` and `when`. `set` holds a number
            or a function `(s, p, t)` for each entry or element that changes. `at` is a time or a list of times.
            `every` is a period, which becomes the forcing period; the first jump is at its end. Both may also be a
            parameter's name or a function of `p`. `when` is a function `(s, p, t)`, and the jump happens each time
            that it turns true. At the time of a jump, the state is the one after it.
        history: the state before time 0, for a rule that calls `jp.delay`: a number, or a function `(s, p, t)` of the
            initial condition, for each entry or element. By default the initial condition, held constant.
        name: for tables and figures; by default the rule's.

    Example:
        >>> logistic = Map(lambda s, p, t: p.r * s.x * (1 - s.x), state={"x": 0.2}, params={"r": 3.2})
    """

    kind = "map"
    solver = Iterate()


class Flow(Model):
    """A continuous-time model: `rule(s, p, t)` returns the derivative of each state entry, in order.

    A positive entry whose derivative vanishes with it is integrated as its logarithm. It then cannot turn
    negative and recovers from 1e-1000, while an exact 0 stays 0.

    Args:
        rule: pure JAX, for one member. `s` and `p` are named tuples, and `t` is the time.
        state: the entries' names and default initial conditions; scalars or arrays.
        params: the parameters' names and values; scalars or arrays.
        solver: `Tsit5()`, the adaptive default; `RK4(dt)`; or `EulerMaruyama(dt)`.
        diffusion: a function `(s, p, t)` that makes the flow an Itô equation, dx = rule dt + diffusion dW, for
            `EulerMaruyama(dt)`. It returns one amplitude per state entry, and every element has a Wiener process
            of its own. Amplitudes with a further last axis load on processes that the entries share.
        declarations: `positive`, `angles`, `discrete`, `forcing_period`, `ranges`, `noise`, `jumps`, `history` and
            `name`, as for `Map`. The draws of `noise` are held over each `dt` of a fixed-step solver.

    Example:
        >>> growth = Flow(lambda s, p, t: p.r * s.N * (1 - s.N), state={"N": 0.1}, params={"r": 1.0}, positive="N")
    """

    kind = "flow"

    def __init__(
        self,
        rule: Rule,
        state: Mapping[str, ArrayLike],
        params: Mapping[str, ArrayLike] | None = None,
        *,
        solver: Solver | None = None,
        diffusion: Rule | None = None,
        **declarations: Unpack[Declarations],
    ) -> None:
        if diffusion is not None and not callable(diffusion):
            raise InputError(f"diffusion must be a function diffusion(s, p, t), not {diffusion!r:.60}.")
        self._set(diffusion=diffusion, solver=Tsit5())
        super().__init__(rule, state, params, **declarations)
        self._set(solver=self._checked_solver(Tsit5() if solver is None else solver))

    def with_solver(self, solver: Solver) -> Self:
        """A copy that is integrated by another solver.

        Args:
            solver: `Tsit5()`, `RK4(dt)` or `EulerMaruyama(dt)`.
        """
        return self._with(solver=self._checked_solver(solver))

    def _checked_solver(self, solver: object) -> Solver:
        if not isinstance(solver, Solver) or solver.degree == 0:
            raise InputError(f"solver must be a solver such as jp.RK4(0.01) or jp.Tsit5(), not {solver!r}.")
        if self.diffusion is not None and not solver.stochastic:
            raise InputError("A flow with diffusion= needs a stochastic solver. Give solver=jp.EulerMaruyama(dt).")
        if self.noise and solver.adaptive:
            raise InputError(
                "A flow holds its noise= over each step, so the step must be fixed. Give solver=jp.RK4(dt)."
            )
        if self.delays:
            check_lengths(self.delay_lengths(), False, solver.shortest_delay)
        return solver


def with_step_limit(model: Model, steps: float) -> Model:
    """The model, with members given up after this many adaptive steps.

    A guess may land where a flow is stiff, and must not hold up the rest.
    """
    return model.with_solver(model.solver.with_step_limit(steps)) if isinstance(model, Flow) else model


def without_step_limit(model: Model) -> Model:
    """For a caller that has been told how long to wait. A limit that the user has chosen stays."""
    solver = model.solver
    if isinstance(model, Flow) and isinstance(solver, Tsit5) and solver.max_steps == Tsit5.max_steps:
        return model.with_solver(dataclasses.replace(solver, max_steps=_ENDLESS_STEPS))
    return model
