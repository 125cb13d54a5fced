"""The numbers inside a jaxpr, at any depth: its literals, and the arrays that it closes over."""

from collections.abc import Callable, Iterator

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxpop.compiler.rewrite import Operand, Params


def with_numbers(closed: ClosedJaxpr, change: Callable[[Operand], Operand]) -> ClosedJaxpr:
    """The same operations on changed numbers. Parts in which `change` leaves every number as it is stay shared."""
    done: dict[int, object] = {}

    def atom(old: Var | Literal) -> Var | Literal:
        if not isinstance(old, Literal):
            return old
        value = change(old.val)
        return old if value is old.val else Literal(value, old.aval)

    def equation(old: JaxprEqn) -> JaxprEqn:
        inputs = list(map(atom, old.invars))
        params = {name: part(value) for name, value in old.params.items()}
        same = _same(inputs, old.invars) and _same(params.values(), old.params.values())
        return old if same else old.replace(invars=inputs, params=params)

    def body(old: Jaxpr) -> Jaxpr:
        equations, results = list(map(equation, old.eqns)), list(map(atom, old.outvars))
        same = _same(equations, old.eqns) and _same(results, old.outvars)
        return old if same else old.replace(eqns=equations, outvars=results)

    def part(old: Operand) -> Operand:
        if isinstance(old, tuple) and any(isinstance(item, ClosedJaxpr | Jaxpr) for item in old):
            items = list(map(part, old))
            return old if _same(items, old) else getattr(old, "_make", tuple)(items)
        if isinstance(old, ClosedJaxpr) and id(old) not in done:
            inner, consts = body(old.jaxpr), list(map(change, old.consts))
            done[id(old)] = old if inner is old.jaxpr and _same(consts, old.consts) else ClosedJaxpr(inner, consts)
        elif isinstance(old, Jaxpr) and id(old) not in done:
            done[id(old)] = body(old)
        return done.get(id(old), old)

    return part(closed)


def _same(new: Operand, old: Operand) -> bool:
    return all(a is b for a, b in zip(new, old))


def numbers_in(closed: ClosedJaxpr) -> list[Operand]:
    """Every number, in the order in which `with_numbers` meets them."""
    numbers = []

    def noted(value: Operand) -> Operand:
        numbers.append(value)
        return value

    with_numbers(closed, noted)
    return numbers


def with_own_arrays(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The jaxpr with copies of its NumPy arrays. JAX keeps views of them, which would follow later edits."""
    return with_numbers(closed, lambda value: value.copy() if isinstance(value, np.ndarray) else value)


def nested_arrays(params: Params) -> Iterator[Operand]:
    """The arrays that the functions inside one operation close over. The operation's text does not show them."""
    for value in params.values():
        for inner in value if isinstance(value, tuple) else (value,):
            if isinstance(inner, ClosedJaxpr):
                yield from inner.consts
    for jaxpr in jaxprs_in_params(params):
        for equation in jaxpr.eqns:
            yield from (atom.val for atom in equation.invars if isinstance(atom, Literal) and np.ndim(atom.val))
            yield from nested_arrays(equation.params)
