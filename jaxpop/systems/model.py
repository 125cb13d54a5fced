"""Maps and flows: a rule, with named state and parameters."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

from jaxpop.compiler.layout import Layout, element_name, field_name, parse_name
from jaxpop.compiler.program import Program
from jaxpop.compiler.tracing import trace
from jaxpop.errors import InputError, positive_number, unknown_name, whole_number
from jaxpop.hints import Entries, Quantity, Rule, Swept, Times
from jaxpop.integration.dynamics import Diffusion, wrap
from jaxpop.integration.solvers import Iterate, Solver, Tsit5
from jaxpop.integration.totals import Totals
from jaxpop.systems.diffusion import trace_diffusion
from jaxpop.systems.entries import as_numbers, checked_entries, checked_noise, expected_values, subset, value_per_entry
from jaxpop.systems.jumps import Jump, JumpSpec, after_step, at_opening, check_times, checked_jumps, period_of

Period = float | str | Callable[[Entries], ArrayLike] | None
Noise = str | Iterable[str] | Mapping[str, int | Sequence[int]]

_LARGEST_SPLIT_STATE = 24  # elements that are carried as separate scalars; more take too long to compile


class Declarations(TypedDict, total=False):
    """What a model may declare beside its rule, state and parameters. They are described in `Map`."""

    positive: str | Iterable[str]
    angles: str | Iterable[str]
    discrete: str | Iterable[str]
    forcing_period: Period
    ranges: Mapping[str, tuple[float, float]] | None
    noise: Noise
    jumps: Iterable[JumpSpec]
    name: str | None


class Conserved(NamedTuple):
    """The totals within which an analysis works."""

    totals: Totals
    repelling: Totals | None  # planes among them, on which the rule must be made to keep the state
    names: tuple[str, ...]


class Model:
    """What `Map` and `Flow` share. Models are immutable; `replace` makes a changed copy."""

    kind: ClassVar[str]
    rule: Rule
    state: Mapping[str, np.ndarray]
    params: Mapping[str, np.ndarray]
    positive: tuple[str, ...]
    angles: tuple[str, ...]
    discrete: tuple[str, ...]
    ranges: Mapping[str, tuple[float, float]]
    forcing_period: Period
    name: str
    solver: Solver
    layout: Layout
    parameter_layout: Layout
    noise: Mapping[str, tuple[int, ...]]
    jumps: tuple[Jump, ...] = ()
    conserved: Conserved | None = None
    diffusion: Rule | None = None
    _programs: dict[tuple[np.dtype, str], tuple[Program, ...]]
    _diffusions: dict[np.dtype, Diffusion]

    def __init__(
        self,
        rule: Rule,
        state: Mapping[str, ArrayLike],
        params: Mapping[str, ArrayLike] | None = None,
        *,
        positive: str | Iterable[str] = (),
        angles: str | Iterable[str] = (),
        discrete: str | Iterable[str] = (),
        forcing_period: Period = None,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        noise: Noise = (),
        jumps: Iterable[JumpSpec] = (),
        name: str | None = None,
    ) -> None:
        if not callable(rule):
            raise InputError(f"The rule must be a function rule(s, p, t), not {rule!r:.60}.")
        state = checked_entries("state", state)
        params = checked_entries("params", {} if params is None else params)
        if not state:
            raise InputError('The state is empty. Give it at least one entry, such as state={"x": 0.5}.')
        fields = [field_name(entry) for entry in (*state, *params)]
        for entry, attribute in zip((*state, *params), fields):
            if fields.count(attribute) > 1:
                raise InputError(f"The name {entry!r} is used twice in the state and parameters. Rename one.")
        split = sum(value.size for value in state.values()) <= _LARGEST_SPLIT_STATE
        self._set(
            rule=rule,
            state=state,
            params=params,
            positive=subset("state entry in positive=", positive, state),
            angles=subset("state entry in angles=", angles, state),
            discrete=subset("parameter in discrete=", discrete, params),
            forcing_period=forcing_period,
            noise=checked_noise(noise),
            ranges={key: (float(low), float(high)) for key, (low, high) in (ranges or {}).items()},
            name=name or getattr(rule, "__name__", "model").strip("<>_"),
            layout=Layout("State", tuple(state), tuple(value.shape for value in state.values()), split),
            parameter_layout=Layout("Parameter", tuple(params), tuple(value.shape for value in params.values())),
            _programs={},
            _diffusions={},
        )
        for entry in set(self.positive) & set(self.angles):
            raise InputError(f"{entry!r} is in both positive= and angles=. An angle wraps round: keep one.")
        for entry, value in {**state, **params}.items():
            self.check_values(entry, value)
        for key in self.ranges:
            self.locate(key)
        self._set(jumps=checked_jumps(jumps, self))
        if forcing_period is None:
            self._set(forcing_period=period_of(self.jumps))
        self.check_parameters()
        self.period()
        self.program(np.float64)
        if self.jumps:
            self.switching_programs(np.dtype(np.float64))

    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            read_only = name in ("state", "params", "ranges", "noise")
            self.__dict__[name] = MappingProxyType(dict(value)) if read_only else value

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Models are immutable. Use model.replace(...) to get a copy, not model.{name} = ...")

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __getstate__(self) -> dict[str, object]:
        plain = {k: dict(v) if isinstance(v, MappingProxyType) else v for k, v in self.__dict__.items()}
        return {**plain, "_programs": {}, "_diffusions": {}}

    def __setstate__(self, attributes: dict[str, object]) -> None:
        self._set(**attributes)

    def __repr__(self) -> str:
        state, params = ({k: v.tolist() for k, v in group.items()} for group in (self.state, self.params))
        return f"{type(self).__name__}({self.name}, state={state}, params={params})"

    def replace(self, values: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike) -> Self:
        """A copy with other parameters, or another default initial condition.

        Args:
            values: new values by name, which may be that of one element: `replace({"N[0]": 3})`.
            more: the same as keywords: `replace(a=1.2)`. One number fills a whole array entry.
        """
        entries = {**self.state, **self.params}
        for key, given in {**(values or {}), **more}.items():
            name, index = self.locate(key)
            value = as_numbers(key, given)
            shape = entries[name][index].shape
            if value.shape not in (shape, ()):
                raise InputError(f"{key!r} has shape {shape}, but was given shape {value.shape}. Match it.")
            self.check_values(name, value)
            updated = entries[name].copy()
            updated[index] = value
            entries[name] = as_numbers(name, updated)
        twin = copy.copy(self)
        twin._set(state={k: entries[k] for k in self.state}, params={k: entries[k] for k in self.params})
        twin.check_parameters()
        twin.period()
        return twin

    def locate(self, key: str) -> tuple[str, tuple[int, ...]]:
        """The entry and index that a name such as "a" or "A[0,1]" stands for."""
        name, index = parse_name(str(key))
        entry = self.state.get(name, self.params.get(name))
        if entry is None:
            raise unknown_name(name, (*self.state, *self.params))
        if len(index) > entry.ndim or any(i >= length for i, length in zip(index, entry.shape)):
            last = element_name(name, [length - 1 for length in entry.shape])
            raise InputError(f"{key!r} does not exist: {name!r} has shape {entry.shape}, and ends at {last!r}.")
        return name, index

    def check_values(self, name: str, values: np.ndarray) -> None:
        """Refuse values that the entry cannot take."""
        if name in self.positive and (values < 0).any():
            raise InputError(
                f"{name!r} is declared positive, but starts at {values.min():g}. Start it at 0 or above, or "
                "remove it from positive=."
            )
        if name in self.discrete and (values != np.round(values)).any():
            raise InputError(f"{name!r} is discrete. Give it whole numbers only.")

    def check_parameters(self, params: Swept | None = None) -> None:
        """Refuse parameters that make no times for the jumps. `params` is as for `period`."""
        for jump in self.jumps:
            if jump.times:
                check_times(jump, self.of_parameters(jump.moments, params), self.kind == "map")

    def of_parameters(self, function: Callable[[Entries], Array], params: Swept | None = None) -> np.ndarray:
        """`function(p)`, with members on the first axis if there are `params`."""

        def one(own: Swept) -> Array:
            return function(self.parameter_layout.record({**self.params, **own}.values()))

        with jax.core.eval_context(), jax.enable_x64(True):
            return np.asarray(jax.vmap(one)(dict(params)) if params else one({}), float)

    def period(self, params: Swept | None = None) -> Times | None:
        """The forcing period, or None. `params` overrides parameters, with members on the first axis."""
        period: object = self.forcing_period
        values = {**self.params, **(params or {})}
        if isinstance(period, str):
            period = values[subset("parameter in forcing_period=", period, self.params)[0]]
        elif callable(period):
            with jax.enable_x64(True):
                period = np.asarray(period(self.parameter_layout.record(values[name] for name in self.params)))
        if period is None:
            return None
        check = whole_number if self.kind == "map" else positive_number
        for value in np.unique(np.asarray(period)):
            check("forcing_period", value.item())
        return np.asarray(period, np.float64)[()]

    @property
    def default_state(self) -> np.ndarray:
        """The model's own initial condition, as a vector over its variables."""
        return np.concatenate([value.ravel() for value in self.state.values()])

    @property
    def noisy(self) -> bool:
        return bool(self.noise) or self.diffusion is not None

    @property
    def noise_layout(self) -> Layout | None:
        """Of the draws that the rule takes."""
        if not self.noise:
            return None
        split = self.layout.split and sum(map(math.prod, self.noise.values())) <= 2 * _LARGEST_SPLIT_STATE
        return Layout("Noise", tuple(self.noise), tuple(self.noise.values()), split)

    def without_noise(self) -> Self:
        """The deterministic skeleton: every draw is 0, and a flow has no diffusion."""
        twin = copy.copy(self)
        rule = self.rule
        layout = self.noise_layout
        if layout:
            twin._set(rule=lambda s, p, t: rule(s, p, t, layout.record(map(np.zeros, layout.shapes))))
        if self.solver.stochastic:
            twin._set(solver=Tsit5())
        twin._set(noise={}, diffusion=None, _programs={}, _diffusions={})
        return twin

    def within(self, conserved: Conserved) -> Self:
        """A copy for analyses that work within these totals."""
        twin = copy.copy(self)
        twin._set(conserved=conserved, _programs={} if conserved.repelling else self._programs)
        return twin

    @property
    def dimension(self) -> int:
        """Of the space that a member moves in."""
        return self.layout.size - (len(self.conserved.names) if self.conserved else 0)

    def require_deterministic(self, analysis: str) -> None:
        """Refuse a noisy model, for an analysis that follows one orbit from each start."""
        if self.noisy:
            raise InputError(
                f"{analysis} needs a deterministic model, and {self.name!r} has noise. Pass model.without_noise(), "
                "or study the noisy model with jp.simulate or jp.monte_carlo."
            )

    @property
    def uses_time(self) -> bool:
        """Whether the rule or a jump depends on the time."""
        programs = self.switching_programs(np.dtype(np.float64)) if self.jumps else [self.program(np.float64)]
        return any(program.structure.uses_time for program in programs) or any(jump.times for jump in self.jumps)

    def switching_programs(self, dtype: np.dtype) -> tuple[Program, ...]:
        """A flow's rule together with the level of each jump, and then what each jump does. A map's rule has both."""
        if (dtype, "switching") not in self._programs:
            first = self.program(dtype)
            resets = []
            wraps = self.angles and any(switch.in_state for switch in first.structure.switches)
            if self.kind == "flow" and (self.jumps or wraps):
                first = self.trace(self._rule_and_levels, dtype, f"A condition of {self.name!r}", self.noise_layout)
                resets = [self.trace(jump.applied, dtype, f"`set` of {jump.title}") for jump in self.jumps]
            self._programs[dtype, "switching"] = (first, *resets)
        return self._programs[dtype, "switching"]

    def _rule_and_levels(self, s: Entries, p: Entries, t: Array, *draws: Entries) -> list[Array]:
        # A step carries an angle beyond π. The rule's switches must see it come round.
        seen = s._make(wrap(entry) if name in self.angles else entry for name, entry in zip(self.state, s))
        return [*self._checked_rule(seen, p, t, *draws), *(jump.level(s, p, t) for jump in self.jumps)]

    def opening_program(self, dtype: np.dtype) -> Program | None:
        """The state after the jumps at time 0, if there may be any."""
        if not any(jump.may_open for jump in self.jumps):
            return None
        return self.trace(functools.partial(at_opening, self.jumps), dtype, f"A jump of {self.name!r}")

    def program(self, dtype: DTypeLike) -> Program:
        """The rule, traced in this precision."""
        dtype = np.dtype(dtype)
        if (dtype, "rule") not in self._programs:
            title = f"The rule of {self.name!r}"
            self._programs[dtype, "rule"] = (self.trace(self._checked_rule, dtype, title, self.noise_layout),)
        return self._programs[dtype, "rule"][0]

    def diffusion_program(self, dtype: DTypeLike) -> Diffusion | None:
        dtype = np.dtype(dtype)
        if self.diffusion is not None and dtype not in self._diffusions:
            title = f"The diffusion of {self.name!r}"
            traced = functools.partial(self.trace, dtype=dtype, title=title)
            self._diffusions[dtype] = trace_diffusion(self.diffusion, self.layout, title, traced)
        return self._diffusions.get(dtype)

    def quantity(self, function: Quantity, dtype: DTypeLike, title: str) -> Program:
        """A function `(s, p) -> array`, or the name of a state entry or element, traced like the rule."""
        if not callable(function):
            name, index = self.locate(function)
            subset("state entry", name, self.state)
            return self.trace(lambda s, p, t: [getattr(s, field_name(name))[index]], dtype, title)
        return self.trace(lambda s, p, t: [jnp.asarray(function(s, p))], dtype, title)

    def trace(
        self,
        function: Callable[..., Sequence[Array]],
        dtype: DTypeLike,
        title: str,
        noise: Layout | None = None,
        written: Rule | None = None,
    ) -> Program:
        """`function(s, p, t)`, which returns a list of arrays. With `noise`, it also takes those draws."""
        integer = np.int64 if dtype == np.float64 else np.int32

        def with_names(params: Sequence[Array], state: Sequence[Array], t: Array, *draws: Array) -> list[Array]:
            typed = [p.astype(integer) if name in self.discrete else p for name, p in zip(self.params, params)]
            s = self.layout.record(state)
            p = self.parameter_layout.record(typed)
            w = [noise.to_entries(draws)] if noise else []
            results = function(s, p, t.astype(integer) if self.kind == "map" else t, *w)
            if any(jnp.iscomplexobj(result) for result in results):
                raise InputError(f"{title} returns a complex number. Return its .real and .imag separately.")
            return [result.astype(np.dtype(dtype)) for result in results]

        params = [jax.ShapeDtypeStruct(value.shape, dtype) for value in self.params.values()]
        extras = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((), *(noise.leaf_shapes if noise else ()))]
        return trace(with_names, self.layout, params, extras, np.dtype(dtype), title, written or self.rule)

    def _checked_rule(self, s: Entries, p: Entries, t: Array, *draws: Entries) -> list[Array]:
        title = f"The rule of {self.name!r}"
        usage = "The rule must take three arguments, rule(s, p, t), unless the model declares noise="
        if self.noise:
            usage = "With noise=, the rule must take four arguments, rule(s, p, t, w)"
        arrays = value_per_entry(self.rule, (s, p, t, *draws), self.layout, title, usage)
        for name, shape, array in zip(self.layout.names, self.layout.shapes, arrays):
            if array.shape != shape:
                raise InputError(
                    f"{title} returns shape {array.shape} for {name!r}, which has shape {shape}. "
                    + expected_values(self.layout)
                )
        if self.conserved and self.conserved.repelling:
            arrays = self._along_planes(self.conserved.repelling, s, arrays)
        if self.kind == "map" and self.jumps:
            return after_step(self.jumps, s, s._make(array.astype(s[0].dtype) for array in arrays), p, t)
        return arrays

    def _along_planes(self, planes: Totals, s: Entries, results: Sequence[Array]) -> list[Array]:
        """The rule without what it does across the planes. On them that is round-off, which would grow."""
        whole = dataclasses.replace(self.layout, split=False)
        state, result = (whole.flatten(entries).astype(s[0].dtype) for entries in (s, results))
        excess = planes.excess(result, result - state) if self.kind == "map" else planes.excess(state, result)
        return list(whole.unflatten(result - excess))

    def describe(self) -> dict[str, Any]:
        """Everything but the rule, as plain data."""
        period = self.period()
        return {
            "name": self.name,
            "kind": self.kind,
            "state": {name: value.tolist() for name, value in self.state.items()},
            "params": {name: value.tolist() for name, value in self.params.items()},
            "positive": list(self.positive),
            "angles": list(self.angles),
            "forcing_period": None if period is None else float(period),
            "solver": self.solver.describe(),
            "noise": {name: list(shape) for name, shape in self.noise.items()},
            "diffusion": self.diffusion is not None,
            **({"jumps": [jump.describe() for jump in self.jumps]} if self.jumps else {}),
        }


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
        declarations: `positive`, `angles`, `discrete`, `forcing_period`, `ranges`, `noise`, `jumps` and `name`, as
            for `Map`. The draws of `noise` are held over each `dt` of a fixed-step solver.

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
        self._set(diffusion=diffusion)
        super().__init__(rule, state, params, **declarations)
        self._set(solver=self._checked_solver(Tsit5() if solver is None else solver))
        self.diffusion_program(np.float64)

    def with_solver(self, solver: Solver) -> Self:
        """A copy that is integrated by another solver.

        Args:
            solver: `Tsit5()`, `RK4(dt)` or `EulerMaruyama(dt)`.
        """
        twin = copy.copy(self)
        twin._set(solver=self._checked_solver(solver))
        return twin

    def when_stiff(self) -> Self:
        """A copy with the solver that takes over stiff members."""
        return self.with_solver(self.solver.when_stiff() or self.solver)

    def _checked_solver(self, solver: object) -> Solver:
        if not isinstance(solver, Solver) or solver.degree == 0:
            raise InputError(f"solver must be a solver such as jp.RK4(0.01) or jp.Tsit5(), not {solver!r}.")
        if self.diffusion is not None and not solver.stochastic:
            raise InputError("A flow with diffusion= needs a stochastic solver. Give solver=jp.EulerMaruyama(dt).")
        if self.noise and solver.adaptive:
            raise InputError(
                "A flow holds its noise= over each step, so the step must be fixed. Give solver=jp.RK4(dt)."
            )
        return solver


def checked_span(model: Model, time: object, transient: object = 0) -> tuple[float, float]:
    """The observed interval (start, stop), from the `time` and `transient` that an analysis was given."""
    if not isinstance(model, Model):
        hint = " Call it to build one." if callable(model) else ""
        raise InputError(f"The first argument must be a jp.Map or jp.Flow, not {model!r:.60}.{hint}")
    if model.kind == "map":
        start = whole_number("transient (in steps)", transient, 0)
        length = whole_number("time (in steps)", time)
        return float(start), float(start + length)
    start_time = positive_number("transient", transient, or_zero=True)
    return start_time, math.fsum((start_time, positive_number("time", time)))


def with_step_limit(model: Model, steps: float) -> Model:
    """The model, with members given up after this many adaptive steps.

    A guess may land where a flow is stiff, and must not hold up the rest.
    """
    return model.with_solver(model.solver.with_step_limit(steps)) if isinstance(model, Flow) else model
