"""What every model is: a rule, with named state and parameters."""

import copy
import math
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.compiler.layout import Layout, field_name
from jaxpop.compiler.matrices import entries_for
from jaxpop.compiler.program import Program
from jaxpop.doubts import gathered, warn
from jaxpop.errors import InputError, positive_number, whole_number
from jaxpop.hints import Rule, Swept, Times
from jaxpop.integration.solvers import Solver, Tsit5
from jaxpop.systems.delays import DelayFound, check_lengths
from jaxpop.systems.entries import as_numbers, checked_entries, checked_noise, checked_parameters, subset
from jaxpop.systems.functions import Driver, TypedRule
from jaxpop.systems.jumps import (
    Assignments,
    JumpSpec,
    OfState,
    check_times,
    checked_assignments,
    checked_jumps,
    described,
    period_of,
)
from jaxpop.systems.periods import HostPeriod, Period, checked_period
from jaxpop.systems.traced import LARGEST_SPLIT_STATE, Conserved, TracedRule

Noise = str | Iterable[str] | Mapping[str, int | Sequence[int]]

History = Mapping[str, OfState | ArrayLike | str]

_BYTES_PER_VARIABLE = 128  # of a member in flight, with its copies
_BYTES_OF_PAST = 2**16  # likewise, for each variable with a delay of some hundred steps
_ROUND_OFF = 1e-9  # of a period


class Declarations(TypedDict, total=False):
    """What a model may declare beside its rule, state and parameters. They are described in `Map`."""

    positive: str | Iterable[str]
    angles: str | Iterable[str]
    discrete: str | Iterable[str]
    forcing_period: Period
    ranges: Mapping[str, tuple[float, float]] | None
    noise: Noise
    jumps: Iterable[JumpSpec]
    history: History | None
    name: str | None


class Model(TracedRule):
    """What `Map` and `Flow` share. Models are immutable; `replace` makes a changed copy."""

    positive: tuple[str, ...]
    ranges: Mapping[str, tuple[float, float]]
    forcing_period: Period
    solver: Solver
    counted: tuple[str, ...] = ()  # the species of a stochastic process that are whole numbers
    drivers: tuple[Driver, ...] = ()
    doubts: tuple[str, ...] = ()  # that were raised as it was built, and that every result notes
    computed: Mapping[str, Sequence[str]] = MappingProxyType({})  # entries that were computed once, and from what
    left_behind: Mapping[str, Collection[str]] = MappingProxyType({})  # those whose sources have changed, and which
    _recorded_skeleton: Rule  # of a rule with noise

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
        history: History | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(rule):
            raise InputError(f"The rule must be a function rule(s, p, t), not {rule!r:.60}.")
        state = checked_entries("state", state)
        params, parameter_layout = checked_parameters({} if params is None else params)
        if not state:
            raise InputError('The state is empty. Give it at least one entry, such as state={"x": 0.5}.')
        fields = [field_name(entry) for entry in (*state, *params)]
        for entry, attribute in zip((*state, *params), fields):
            if fields.count(attribute) > 1:
                raise InputError(f"The name {entry!r} is used twice in the state and parameters. Rename one.")
        split = sum(value.size for value in state.values()) <= LARGEST_SPLIT_STATE
        self._set(
            rule=rule,
            state=state,
            params=params,
            positive=subset("state entry in positive=", positive, state),
            angles=subset("state entry in angles=", angles, state),
            discrete=subset("parameter in discrete=", discrete, params),
            noise=checked_noise(noise),
            ranges={key: (float(low), float(high)) for key, (low, high) in (ranges or {}).items()},
            name=name or getattr(rule, "__name__", "model").strip("<>_"),
            layout=Layout("State", tuple(state), tuple(value.shape for value in state.values()), split),
            parameter_layout=parameter_layout,
            _programs={},
            _diffusions={},
        )
        for entry in set(self.positive) & set(self.angles):
            raise InputError(f"{entry!r} is in both positive= and angles=. An angle wraps round: keep one.")
        for entry, value in {**state, **params}.items():
            self.check_values(entry, value)
        for key in self.ranges:
            self.locate(key)
        with gathered() as doubts:
            self._read(jumps, forcing_period, history)
        self._set(doubts=tuple(doubts))

    def _read(self, jumps: object, period: Period, history: object) -> None:
        """Record each of the user's functions, which are never called again, and check them by tracing them."""
        self._record_rule()
        self._set(jumps=checked_jumps(jumps, self))
        self._set(forcing_period=period_of(self.jumps) if period is None else checked_period(period, self))
        self.period()
        try:
            self.program(np.float64)
        except DelayFound:
            self._set(delays=self.count_delays())
            self.program(np.float64)
        self._set(history=self._checked_history(history))
        self.check_parameters()
        if self.jumps:
            self.switching_programs(np.dtype(np.float64))
            self.refuse_equalities()
        self.diffusion_program(np.float64)
        self.warn_of_hidden_switches()

    def _record_rule(self) -> None:
        if isinstance(self.rule, TypedRule):
            self._set(helpers=self.rule.helpers, drivers=tuple(self.rule.drivers))
        title = f"The rule of {self.name!r}"
        self._set(recorded_rule=self.signature.rule(self.rule, self.noise_layout, title))
        if self.noise_layout:
            with warnings.catch_warnings(action="ignore"):  # the rule itself has raised them
                self._set(_recorded_skeleton=self.signature.skeleton(self.rule, self.noise_layout, title))
        if self.diffusion is not None:
            usage = "diffusion must take three arguments, diffusion(s, p, t)"
            title = f"The diffusion of {self.name!r}"
            self._set(recorded_diffusion=self.signature.per_entry(self.diffusion, title, usage))

    def _checked_history(self, history: object) -> Assignments:
        if history is not None and not isinstance(history, Mapping):
            raise InputError(f'history must be a dict such as {{"N": 0.5}}, not {history!r:.60}.')
        if history and not self.delays:
            raise InputError("history= is the state before time 0, but the rule has no delay to read it. Leave it out.")
        return checked_assignments(history or {}, "history", self)

    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            read_only = name in ("state", "params", "ranges", "noise")
            self.__dict__[name] = MappingProxyType(dict(value)) if read_only else value

    def _with(self, **attributes: object) -> Self:
        twin = copy.copy(self)
        twin._set(**attributes)
        return twin

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Models are immutable. Use model.replace(...) to get a copy, not model.{name} = ...")

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, _: object) -> Self:
        return copy.copy(self)

    def __getstate__(self) -> dict[str, object]:
        plain = {k: dict(v) if isinstance(v, MappingProxyType) else v for k, v in self.__dict__.items()}
        return {**plain, "_programs": {}, "_diffusions": {}}

    def __setstate__(self, attributes: dict[str, object]) -> None:
        self._set(**attributes)
        if "recorded_rule" not in attributes:  # an earlier release pickled it
            self._record_rule()

    def __repr__(self) -> str:
        state, params = ({k: v.tolist() for k, v in group.items()} for group in (self.state, self.params))
        return f"{type(self).__name__}({self.name}, state={state}, params={params})"

    def replace(self, values: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike) -> Self:
        """A copy with other parameters, or another default initial condition.

        Args:
            values: new values by name, which may be that of one element: `replace({"N[0]": 3})`.
            more: the same as keywords: `replace(a=1.2)`. One number fills a whole array entry.
        """
        values = {**(values or {}), **more}
        twin = self.at(values)
        entries = {**twin.state, **twin.params}
        changed = [name for name, old in {**self.state, **self.params}.items() if (entries[name] != old).any()]
        given = {self.locate(key)[0] for key in values}
        self.warn_of_stale_starts(given, changed)
        earlier = {name: causes for name, causes in self.left_behind.items() if name not in given}
        return twin._with(left_behind=earlier | self._stale_starts(given, changed))

    def at(self, values: Mapping[str, ArrayLike]) -> Self:
        """`replace`, for an analysis that brings its own initial conditions."""
        entries = {**self.state, **self.params}
        for key, given in values.items():
            name, index = self.locate(key)
            value = as_numbers(key, entries_for(name, dict(self.parameter_layout.sparse).get(name), given))
            shape = entries[name][index].shape
            if value.shape not in (shape, ()):
                raise InputError(f"{key!r} has shape {shape}, but was given shape {value.shape}. Match it.")
            self.check_values(name, value)
            updated = entries[name].copy()
            updated[index] = value
            entries[name] = as_numbers(name, updated)
        twin = self._with(state={k: entries[k] for k in self.state}, params={k: entries[k] for k in self.params})
        twin.check_parameters()
        twin.period()
        return twin

    def with_computed(self, computed: Mapping[str, Sequence[str]]) -> Self:
        return self._with(computed=dict(computed))

    def with_doubts(self, doubts: Iterable[str]) -> Self:
        return self._with(doubts=tuple(dict.fromkeys((*self.doubts, *doubts))))

    def doubts_with(self, given: Collection[str]) -> list[str]:
        """The doubts that hold for a run which sets the entries that are `given`."""
        stale = {name: causes for name, causes in self.left_behind.items() if name not in given}
        return [*self.doubts, *[_stale_doubt(stale)] * bool(stale)]

    def warn_of_stale_starts(self, given: Collection[str], changed: Collection[str]) -> None:
        """Warn of entries that were computed from one which has now `changed`, unless they are `given` anew."""
        if stale := self._stale_starts(given, changed):
            warn(_stale_doubt(stale))

    def _stale_starts(self, given: Collection[str], changed: Collection[str]) -> dict[str, Collection[str]]:
        causes = {name: [each for each in changed if each in sources] for name, sources in self.computed.items()}
        return {name: own for name, own in causes.items() if own and name not in given}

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
        """Refuse parameters that the rule, the jumps or the delays cannot take. `params` is as for `period`."""
        for driver in self.drivers:
            driver.check(self.of_parameters, params)
        self.refuse_unsorted_knots(params)
        for jump in self.jumps:
            if jump.times:
                check_times(jump, self.of_parameters(jump.moments, params), self.kind == "map")
        if self.delays:
            check_lengths(self.delay_lengths(params), self.kind == "map", self.solver.shortest_delay)

    @property
    def restricts_parameters(self) -> bool:
        """Whether `check_parameters` may refuse one member's values, so that the host must see them all."""
        timed = any(jump.times for jump in self.jumps)
        interpolates = any(program.structure.interpolates for program in self._rule_and_jumps)
        return bool(self.drivers or interpolates or timed or self.delays)

    def warn_beyond_drivers(self, stop: float) -> None:
        """If a run up to `stop` lies outside a measured series that the rule reads."""
        for driver in self.drivers:
            driver.warn_beyond(self.of_parameters, stop)

    def period(self, params: Swept | None = None) -> Times | None:
        """The forcing period, or None. `params` overrides parameters, with members on the first axis."""
        period: object = self.forcing_period
        if isinstance(period, str):
            period = {**self.params, **(params or {})}[period]
        elif isinstance(period, HostPeriod):
            period = period.at(params or {}, self.params)
        elif callable(period):
            period = self.of_parameters(period, params)
        if period is None:
            return None
        check = whole_number if self.kind == "map" else positive_number
        for value in np.unique(np.asarray(period)):
            check("forcing_period", value.item())
        return np.asarray(period, np.float64)[()]

    def sampling_period(self, swept: Swept | None = None) -> Times | None:
        """The forcing period; 1 for an unforced map; None for an autonomous flow, which may be seen at any time."""
        period = self.period(swept)
        for jump in self.jumps:
            if jump.trigger == "every":
                turns = period / self.of_parameters(jump.moments, swept)[..., 0]
                if (np.abs(turns - np.round(turns)) > _ROUND_OFF * turns).any():
                    raise InputError(
                        f"The forcing period is no multiple of the period of {jump.title}, so the model does not "
                        "repeat after it. Give a forcing_period= that is a multiple of every period."
                    )
        return 1.0 if period is None and self.kind == "map" else period

    @property
    def default_state(self) -> np.ndarray:
        """The model's own initial condition, as a vector over its variables."""
        return np.concatenate([value.ravel() for value in self.state.values()])

    @property
    def member_bytes(self) -> int:
        """The memory that a member takes as it runs, roughly."""
        recalled = self.layout.per_variable(self.recalled).sum() if self.delays else 0
        return int(_BYTES_PER_VARIABLE * self.layout.size + _BYTES_OF_PAST * recalled)

    @property
    def noisy(self) -> bool:
        return bool(self.noise) or self.diffusion is not None

    def event_program(self, dtype: np.dtype) -> Program | None:
        """That of a stochastic process of reactions."""
        return None

    def without_noise(self) -> Self:
        """The deterministic skeleton: every draw is 0, and a flow has no diffusion."""
        twin = copy.copy(self)
        if self.noise:
            twin._set(rule=self._recorded_skeleton, recorded_rule=self._recorded_skeleton)
        if self.solver.stochastic:
            twin._set(solver=Tsit5())
        twin._set(noise={}, diffusion=None, _programs={}, _diffusions={})
        return twin

    def within(self, conserved: Conserved | None) -> Self:
        """A copy for analyses that work within these totals."""
        changes_rule = any(each and each.repelling for each in (conserved, self.conserved))
        return self._with(conserved=conserved, _programs={} if changes_rule else self._programs)

    @property
    def dimension(self) -> int:
        """Of the space that a member moves in."""
        return self.layout.size - (len(self.conserved.names) if self.conserved else 0)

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
            **({"history": described(self.history)} if self.history else {}),
        }


def _stale_doubt(stale: Mapping[str, Collection[str]]) -> str:
    causes = dict.fromkeys(cause for own in stale.values() for cause in own)
    return (
        f"The start of {', '.join(stale)} was computed once, and does not follow this change of {', '.join(causes)}. "
        "Give the start too, or derive it."
    )


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        hint = " Call it to build one." if callable(model) else ""
        raise InputError(f"The first argument must be a jp.Map or jp.Flow, not {model!r:.60}.{hint}")


def checked_span(model: Model, time: object, transient: object = 0) -> tuple[float, float]:
    """The observed interval (start, stop), from the `time` and `transient` that an analysis was given."""
    require_model(model)
    if model.kind == "map":
        start = whole_number("transient (in steps)", transient, 0)
        length = whole_number("time (in steps)", time)
        return float(start), float(start + length)
    start_time = positive_number("transient", transient, or_zero=True)
    return start_time, math.fsum((start_time, positive_number("time", time)))
