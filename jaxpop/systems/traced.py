"""The programs that a model's functions are traced into: its rule, jumps, delays, diffusion and quantities."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxpop.compiler.intervals import without_ranges
from jaxpop.compiler.layout import Layout, element_name, field_name, parse_name
from jaxpop.compiler.program import Program, Tracing
from jaxpop.compiler.switches import needed_for
from jaxpop.compiler.tracing import trace
from jaxpop.doubts import warn
from jaxpop.errors import InputError, unknown_name
from jaxpop.hints import Entries, Quantity, Rule, Swept
from jaxpop.integration.dynamics import Diffusion, wrap
from jaxpop.integration.totals import Totals
from jaxpop.systems.delays import Call, OfState, calls_in, lengths_in, with_pasts
from jaxpop.systems.diffusion import trace_diffusion
from jaxpop.systems.entries import expected_values, subset
from jaxpop.systems.functions import Helpers, Signature
from jaxpop.systems.jumps import (
    Assignments,
    Jump,
    after_step,
    assigned,
    at_opening,
)

LARGEST_SPLIT_STATE = 24  # elements that are carried as separate scalars; more take too long to compile
SCRAMBLE = 12345.678  # any large factor, by which a sine turns a number into a random sign


class Conserved(NamedTuple):
    """The totals within which an analysis works."""

    totals: Totals
    repelling: Totals | None  # planes among them, on which the rule must be made to keep the state
    names: tuple[str, ...]


class TracedRule:
    """The part of a `Model` that knows its names, and turns functions of them into programs."""

    kind: ClassVar[str]
    rule: Rule  # as it was given. Only `recorded_rule` is called.
    recorded_rule: Rule
    helpers: Helpers | None = None
    state: Mapping[str, np.ndarray]
    params: Mapping[str, np.ndarray]
    angles: tuple[str, ...]
    discrete: tuple[str, ...]
    name: str
    layout: Layout
    parameter_layout: Layout
    noise: Mapping[str, tuple[int, ...]]
    jumps: tuple[Jump, ...] = ()
    delays: int = 0  # of different lengths
    history: Assignments = MappingProxyType({})
    conserved: Conserved | None = None
    diffusion: Rule | None = None
    recorded_diffusion: Rule
    _programs: dict[tuple[np.dtype, str], tuple[Program, ...]]
    _diffusions: dict[np.dtype, Diffusion]

    def locate(self, key: str) -> tuple[str, tuple[int, ...]]:
        """The entry and index that a name such as "a" or "A[0,1]" stands for."""
        name, index = parse_name(str(key))
        entry = self.state.get(name, self.params.get(name))
        if entry is None:
            if self.helpers:
                self.helpers.refuse_setting(name)
            raise unknown_name(name, (*self.state, *self.params))
        if len(index) > 1 and name in dict(self.parameter_layout.sparse):
            raise InputError(
                f"{name!r} is a sparse matrix, whose stored entries are numbered row by row, from '{name}[0]' to "
                f"'{name}[{entry.size - 1}]'. Name one of those in place of {key!r}."
            )
        if len(index) > entry.ndim or any(i >= length for i, length in zip(index, entry.shape)):
            last = element_name(name, [length - 1 for length in entry.shape])
            raise InputError(f"{key!r} does not exist: {name!r} has shape {entry.shape}, and ends at {last!r}.")
        return name, index

    def of_parameters(self, function: Callable[[Entries], Array], params: Swept | None = None) -> np.ndarray:
        """`function(p)`, with members on the first axis if there are `params`."""

        def one(own: Swept) -> Array:
            return function(self.parameter_layout.record({**self.params, **own}.values()))

        with jax.core.eval_context(), jax.enable_x64(True):
            return np.asarray(jax.vmap(one)(dict(params)) if params else one({}), float)

    @property
    def signature(self) -> Signature:
        return Signature(self.layout, self.parameter_layout, self.discrete, self.kind == "map")

    @property
    def noise_layout(self) -> Layout | None:
        """Of the draws that the rule takes."""
        if not self.noise:
            return None
        split = self.layout.split and sum(map(math.prod, self.noise.values())) <= 2 * LARGEST_SPLIT_STATE
        return Layout("Noise", tuple(self.noise), tuple(self.noise.values()), split)

    @property
    def given_layouts(self) -> tuple[Layout, ...]:
        """Of what the traced rule takes after the time: its draws, and then the state of each delay ago."""
        return (*filter(None, [self.noise_layout]), *[self.layout] * self.delays)

    @property
    def _rule_and_jumps(self) -> tuple[Program, ...]:
        """In float64. The first holds the rule, and the conditions of any jumps."""
        return self.switching_programs(np.dtype(np.float64)) if self.jumps else (self.program(np.float64),)

    @property
    def uses_time(self) -> bool:
        """Whether the rule or a jump depends on the time."""
        programs = self._rule_and_jumps
        return any(program.structure.uses_time for program in programs) or any(jump.times for jump in self.jumps)

    def set_from_time(self) -> list[str]:
        """The entries to which a jump gives a value that depends on the time."""

        def uses_time(values: Assignments) -> bool:
            return self.trace(functools.partial(assigned, values, "a jump"), np.float64, "A jump").structure.uses_time

        places = [place for jump in self.jumps for place, value in jump.values.items() if uses_time({place: value})]
        return list(dict.fromkeys(name for name, _ in places))

    @property
    def steps_follow_time(self) -> bool:
        """Whether they are short enough to integrate or search a function of the time."""
        return self.kind == "map" or (self.kind == "flow" and self.uses_time)

    def switching_programs(self, dtype: np.dtype) -> tuple[Program, ...]:
        """A flow's rule together with the level of each jump, and then what each jump does. A map's rule has both."""
        if (dtype, "switching") not in self._programs:
            first = self.program(dtype)
            resets = []
            wraps = self.angles and any(switch.in_state for switch in first.structure.switches)
            if self.kind == "flow" and (self.jumps or wraps):
                first = self.trace(self._rule_and_levels, dtype, f"A condition of {self.name!r}", self.given_layouts)
                resets = [
                    self.trace(functools.partial(_in_some_elements, jump, shape), dtype, f"`set` of {jump.title}")
                    for jump, shape in zip(self.jumps, first.structure.shapes[len(self.state) :])
                ]
            self._programs[dtype, "switching"] = (first, *resets)
        return self._programs[dtype, "switching"]

    def resets(self, dtype: np.dtype) -> tuple[Program, ...]:
        """What each jump of a flow does in the time loop. One over an array also takes the elements that are due."""

        def reset(jump: Jump, s: Entries, p: Entries, t: Array, *given: Entries) -> list[Array]:
            return jump.applied(s, p, jump.on_time(p, t) if jump.times else t, *(each.due != 0 for each in given))

        if (dtype, "resets") not in self._programs:
            first, *programs = self.switching_programs(dtype)
            for place, (jump, shape) in enumerate(zip(self.jumps, first.structure.shapes[len(self.state) :])):
                if shape or (jump.times and programs[place].structure.uses_time):
                    given = [Layout("Due", ("due",), (shape,))] * bool(shape)
                    programs[place] = self.trace(functools.partial(reset, jump), dtype, f"`set` of {jump.title}", given)
            self._programs[dtype, "resets"] = tuple(programs)
        return self._programs[dtype, "resets"]

    def _rule_and_levels(self, s: Entries, p: Entries, t: Array, *given: Entries) -> list[Array]:
        # A step carries an angle beyond π. The rule's switches must see it come round.
        seen = s._make(wrap(entry) if name in self.angles else entry for name, entry in zip(self.state, s))
        return [*self.checked_rule(seen, p, t, *given), *(jump.level(s, p, t) for jump in self.jumps)]

    @property
    def history_switches(self) -> bool:
        """Whether a flow's history jumps or bends in time. The rule that is stepped then reads the history itself."""
        if self.kind != "flow" or not self.history:
            return False
        structure = self.delay_programs(np.dtype(np.float64))[1].structure
        return structure.uses_time and bool(structure.switches)

    def held_program(self, dtype: np.dtype) -> Program:
        """The first of `switching_programs`, for the time loop.

        If the `history_switches`, it also takes the initial condition, and whether each delay reaches back before it.
        """
        if (dtype, "held") not in self._programs:
            if self.history_switches:
                given = (*self.given_layouts, self.layout, Layout("Early", ("early",), ((self.delays,),), False))
                program = self.trace(self._rule_on_history, dtype, f"The rule of {self.name!r}", given, form="held")
            else:
                program = self.switching_programs(dtype)[0].structure.retrace(form="held")
            self._programs[dtype, "held"] = (program,)
        return self._programs[dtype, "held"][0]

    def _rule_on_history(self, s: Entries, p: Entries, t: Array, *given: Entries) -> list[Array]:
        *given_before, initial, (early,) = given
        draws, recalled = given_before[: -self.delays], given_before[-self.delays :]
        pasts = []
        for flag, length, past in zip(early, lengths_in(self.delay_calls(p)), recalled):
            history = assigned(self.history, "history", initial, p, jnp.minimum(t - length.astype(t.dtype), 0))
            pasts.append(past._make(jnp.where(flag != 0, old, new) for old, new in zip(history, past)))
        return self._rule_and_levels(s, p, t, *draws, *pasts)

    def refuse_unsorted_knots(self, params: Swept | None) -> None:
        """`jnp.interp` gives nonsense for them, without a word."""
        for program in (*self._rule_and_jumps, *(self.delay_programs(np.dtype(np.float64)) if self.delays else ())):
            if program.structure.interpolates and self.of_parameters(program.has_unsorted_knots, params).any():
                raise InputError(
                    f"{self.name!r} calls jnp.interp(x, xp, fp) with values of xp that do not rise. Sort the series "
                    "by xp."
                )

    @property
    def lags(self) -> tuple[str, ...]:
        """The parameters that set a map's delays, which are whole numbers."""
        if self.kind != "map" or not self.delays:
            return ()
        places = self.delay_programs(np.dtype(np.float64))[0].parameters_behind_results()
        return tuple(name for place, name in enumerate(self.params) if place in places)

    def refuse_equalities(self) -> None:
        """A flow passes through a value in no time, so no step would ever see such a condition true."""
        for jump in self.jumps if self.kind == "flow" else ():
            if jump.condition is not None:
                structure = self.trace(lambda *given: [jump.level(*given)], np.float64, jump.title).structure  # noqa: B023
                if not structure.switches and "eq" in structure.primitives:
                    raise InputError(
                        f"`when` of {jump.title} tests for equality, which a flow never stops at. Compare with > or <, "
                        "or give a time with `at`."
                    )

    def warn_of_hidden_switches(self) -> None:
        structure = self._rule_and_jumps[0].structure
        in_time = [switch.slot for switch in structure.switches if not switch.in_state and self.kind == "flow"]
        if names := without_ranges(needed_for(structure.body, in_time), structure.state.stop, in_time):
            warn(
                f"{self.name!r} has a switch in time that depends on {' and '.join(names)}, whose range over a step "
                "cannot be bounded. A window that opens and closes within one step would be missed. Give jp.Tsit5 a "
                "max_step that is shorter than any window."
            )
        if places := structure.hidden:
            warn(
                f"{self.name!r} has a switch that the solver cannot see, in {' and '.join(places)}. If the rule jumps "
                "there, a short season may be missed, and exponents and multipliers are wrong. Write the switch with "
                "<, > and jnp.where, outside any long loop."
            )

    def opening_program(self, dtype: np.dtype) -> Program | None:
        """That of `at_opening`, if there may be any."""
        if not any(jump.may_open for jump in self.jumps):
            return None
        return self.trace(functools.partial(at_opening, self.jumps), dtype, f"A jump of {self.name!r}")

    def program(self, dtype: DTypeLike) -> Program:
        """The rule, traced in this precision."""
        dtype = np.dtype(dtype)
        if (dtype, "rule") not in self._programs:
            title = f"The rule of {self.name!r}"
            self._programs[dtype, "rule"] = (self.trace(self.checked_rule, dtype, title, self.given_layouts),)
        return self._programs[dtype, "rule"][0]

    def diffusion_program(self, dtype: DTypeLike) -> Diffusion | None:
        dtype = np.dtype(dtype)
        if self.diffusion is not None and dtype not in self._diffusions:
            title = f"The diffusion of {self.name!r}"
            traced = functools.partial(self.trace, dtype=dtype, title=title)
            self._diffusions[dtype] = trace_diffusion(self.recorded_diffusion, self.layout, title, traced)
        return self._diffusions.get(dtype)

    def delay_calls(self, p: Entries) -> list[Call]:
        """At any state, since their lengths do not depend on it."""
        s = self.layout.record(map(jnp.ones, self.layout.shapes))
        draws = [layout.record(map(jnp.zeros, layout.shapes)) for layout in self.given_layouts[: bool(self.noise)]]
        return calls_in(self._as_written(p, draws), s, jnp.zeros((), int if self.kind == "map" else float))

    def count_delays(self) -> int:
        """Of different lengths, in a rule that has some. Refuses those that are not plain constant delays."""
        title = f"The rule of {self.name!r}"
        layouts = (*self.given_layouts, Layout("Mark", ("mark",), ((),)))

        def depends_on(part: Callable[[list[Call]], list[Array]], first: int) -> tuple[Program, bool]:
            def traced(s: Entries, p: Entries, t: Array, *given: Entries) -> list[Array]:
                return part(calls_in(self._as_written(p, given), s, t, given[-1].mark))

            program = self.trace(traced, np.float64, title, layouts)
            structure = program.structure
            return program, not structure.unused.issuperset(range(first, structure.arguments - structure.state.start))

        if depends_on(lambda calls: [call.value for call in calls], len(self.layout.leaf_shapes) + 1)[1]:
            raise InputError(
                f"{title} delays a draw, or a value that is already delayed. Delay only the state, as in "
                "delay(N, a + b)."
            )
        lengths, varies = depends_on(lengths_in, 0)
        if varies:
            raise InputError(
                f"{title} has a delay whose length depends on the state, the time or a draw. Only constant delays "
                "are supported: give a number, or an expression of the parameters."
            )
        return len(lengths.structure.outputs)

    def delay_lengths(self, params: Swept | None = None) -> np.ndarray:
        """On a last axis, with members on the first if there are `params`."""
        lengths = self.delay_programs(np.dtype(np.float64))[0]
        shapes = self.layout.leaf_shapes
        return self.of_parameters(
            lambda p: jnp.stack(lengths.bind(p)(tuple(map(jnp.zeros, shapes)), jnp.zeros(()))), params
        )

    def delay_programs(self, dtype: np.dtype) -> tuple[Program, ...]:
        """The lengths of the delays, and the history."""

        def lengths(s: Entries, p: Entries, t: Array) -> list[Array]:
            return lengths_in(self.delay_calls(p))

        if (dtype, "delays") not in self._programs:
            history = functools.partial(assigned, self.history, "history")
            title = f"The history of {self.name!r}"
            self._programs[dtype, "delays"] = (self.trace(lengths, dtype, title), self.trace(history, dtype, title))
        return self._programs[dtype, "delays"]

    def recalled_leaves(self) -> np.ndarray:
        """A row for each delay: the leaves whose past the rule reads."""
        structure = self.program(np.float64).structure
        count = self.delays * len(structure.state)
        first = structure.arguments - structure.state.start - count
        return np.array([first + place not in structure.unused for place in range(count)]).reshape(self.delays, -1)

    @property
    def recalled(self) -> tuple[bool, ...]:
        """The leaves whose past any delay reads."""
        return tuple(map(any, self.recalled_leaves().T))

    def quantity(self, function: Quantity, dtype: DTypeLike, title: str) -> Program:
        """A function `(s, p) -> array`, or the name of a state entry or element, traced like the rule."""
        if not callable(function):
            name, index = self.locate(function)
            subset("state entry", name, self.state)
            return self.trace(lambda s, p, t: [getattr(s, field_name(name))[index]], dtype, title)
        recorded = self.signature.single(function, "sp", title, [np.dtype(dtype)])
        return self.trace(lambda s, p, t: [jnp.asarray(recorded(s, p))], dtype, title)

    def trace(
        self,
        function: Callable[..., Sequence[Array]],
        dtype: DTypeLike,
        title: str,
        given: Sequence[Layout] = (),
        form: Tracing = "plain",
    ) -> Program:
        """`function(s, p, t)`, which returns a list of arrays. It takes a further argument for each of `given`."""
        integer = np.int64 if dtype == np.float64 else np.int32

        def with_names(params: Sequence[Array], state: Sequence[Array], t: Array, *leaves: Array) -> list[Array]:
            typed = [p.astype(integer) if name in self.discrete else p for name, p in zip(self.params, params)]
            s = self.layout.record(state)
            p = self.parameter_layout.record(typed)
            remaining = iter(leaves)
            w = [layout.to_entries(tuple(next(remaining) for _ in layout.leaf_shapes)) for layout in given]
            results = function(s, p, t.astype(integer) if self.kind == "map" else t, *w)
            if any(jnp.iscomplexobj(result) for result in results):
                raise InputError(f"{title} returns a complex number. Return its .real and .imag separately.")
            return [result.astype(np.dtype(dtype)) for result in results]

        params = [jax.ShapeDtypeStruct(value.shape, dtype) for value in self.params.values()]
        extras = [
            jax.ShapeDtypeStruct(shape, dtype) for shape in ((), *(s for layout in given for s in layout.leaf_shapes))
        ]
        exposes = self.kind == "flow" and not self.noise  # a draw of a count loops and compares, and is no switch
        return trace(with_names, self.layout, params, extras, np.dtype(dtype), title, form, exposes)

    def _as_written(self, p: Entries, given: Sequence[Entries]) -> OfState[list[Array]]:
        return lambda s, t: self.recorded_rule(s, p, t, *given[: bool(self.noise)])

    def checked_rule(self, s: Entries, p: Entries, t: Array, *given: Entries) -> list[Array]:
        """As it is traced: with `given_layouts`, and in a map with the jumps."""
        title = f"The rule of {self.name!r}"
        p = self.parameter_layout.record(p)  # a model that is built on this one has a sparse matrix as its entries
        rule = self._as_written(p, given)
        arrays = with_pasts(rule, s, t, given[-self.delays :]) if self.delays else rule(s, t)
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


def _in_some_elements(jump: Jump, shape: tuple[int, ...], s: Entries, p: Entries, t: Array) -> list[Array]:
    """What a jump does, for probing. One over an array acts on about half the elements, by a hash of the state."""
    if not shape:
        return jump.applied(s, p, t)
    phases = SCRAMBLE * (sum(entry.sum() for entry in s) + np.arange(math.prod(shape)).reshape(shape) ** 2)
    return jump.applied(s, p, t, jnp.sin(phases) > 0)
