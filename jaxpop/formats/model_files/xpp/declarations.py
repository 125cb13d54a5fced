"""What a file says beside its equations: the solver of its noise, its angles, its window and its forcing period."""

import math
from collections.abc import Callable, Mapping, Sequence

from jaxpop.errors import unknown_name
from jaxpop.formats.equations.rule import TypedDeclarations
from jaxpop.formats.model_files.xpp.flags import Event
from jaxpop.formats.model_files.xpp.lines import Fault
from jaxpop.formats.model_files.xpp.periods import forcing_period, is_angle
from jaxpop.formats.model_files.xpp.symbols import Symbols
from jaxpop.formats.model_files.xpp.terms import Term
from jaxpop.integration.solvers import RK4, EulerMaruyama, Solver

_TYPED_TWO_PI = 1e-5  # how far 6.28319 may be from 2π

# XPP holds a draw over each step. Euler's method then gives Itô's equation, and the other two Stratonovich's.
_NOISY_SOLVERS: dict[str, Callable[[float], Solver]] = {"euler": EulerMaruyama, "modeuler": RK4, "rungekutta": RK4}


def declarations_of(equations: Mapping[str, Term], events: Sequence[Event], symbols: Symbols) -> TypedDeclarations:
    """`equations` are those of the variables, by key."""
    # Each formula, with the variable whose value it gives, if any.
    formulas: list[tuple[Term, str | None]] = [
        (term, key if symbols.is_map else None) for key, term in equations.items()
    ]
    for event in events:
        formulas += [(term, key) for key, term in event.values.items()]
        formulas += [(event.condition, None)] if event.condition else []
    declarations = _noise(symbols)
    ranges = symbols.options.ranges({key: symbols.spelled[key] for key in equations})
    if angles := _angles(formulas, equations, symbols):
        declarations["angles"] = angles
        ranges |= {angle: (-math.pi, math.pi) for angle in angles if angle not in ranges}
    if ranges:
        declarations["ranges"] = ranges
    if events:
        declarations["jumps"] = [event.jump for event in events]
    if period := _period([term for term, _ in formulas], symbols):
        declarations["forcing_period"] = period
    return declarations


def _noise(symbols: Symbols) -> TypedDeclarations:
    wieners = [definition for definition in symbols.definitions.values() if definition.role == "wiener"]
    if not wieners:
        return {}
    declarations: TypedDeclarations = {"noise": [symbols.spelled[wiener.key] for wiener in wieners]}
    if symbols.is_map:
        return declarations
    method = symbols.options.method
    if method not in _NOISY_SOLVERS:
        raise wieners[0].line.error(f"wiener with meth={method} is not supported. Use meth=euler, or rungekutta.")
    step = symbols.options.number("dt")
    symbols.remarks.add(f"The noise is scaled for steps of {step:g}, the file's dt.")
    declarations["solver"] = _NOISY_SOLVERS[method](step)
    return declarations


def _angles(formulas: Sequence[tuple[Term, str | None]], equations: Mapping[str, Term], symbols: Symbols) -> list[str]:
    """XPP folds in its window, but not in a silent run. Only where that changes nothing are they the same model."""
    options = symbols.options
    if not options.folds:
        return []
    for line, key in options.folds:
        if key not in equations:
            raise line.error(str(unknown_name(key, [symbols.spelled[key] for key in equations], "variable in fold")))
    folded = dict.fromkeys(fold.text for fold in options.folds)
    marked = [(term, key in folded) for term, key in formulas]
    is_turn = abs(options.number("tor_per") - 2 * math.pi) < _TYPED_TWO_PI
    if is_turn and all(is_angle(key, marked, symbols) for key in folded):
        return [symbols.spelled[key] for key in folded]
    symbols.remarks.doubt(
        options.folds[0].line,
        "nothing is folded, as in a silent run of XPP. A fold needs the period 2*pi, in which the equations repeat.",
    )
    return []


def _period(formulas: Sequence[Term], symbols: Symbols) -> str | float | None:
    if not any("t" in formula.reads for formula in formulas):
        return None
    stated = None if symbols.is_map else symbols.options.stroboscope
    try:
        return forcing_period(formulas, symbols) or stated
    except Fault:  # too long to write out
        return stated
