"""Turn a tree into the operations that a Python rule would have made. This runs once, when the rule is traced."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence, Set
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpop.compiler.matrices import SPARSE_USES, SparseMatrix
from jaxpop.compiler.rarely import gated
from jaxpop.errors import InputError
from jaxpop.formats.equations.functions import FUNCTIONS, OPERATORS, Function, Operand
from jaxpop.formats.equations.parser import COMPARISONS, Node
from jaxpop.formats.equations.tokens import Source
from jaxpop.formats.equations.vocabulary import Expression, Vocabulary

if TYPE_CHECKING:
    from typing_extensions import TypeIs

MOST_OPERATIONS = 10_000
LARGEST_ARRAY = 10**7

_LARGEST_WHOLE_POWER = 1024


def _is_constant(value: Operand) -> "TypeIs[float]":
    return isinstance(value, float | bool)


class Scope:
    """The values of names, everywhere or inside one branch of a condition.

    Both branches are always computed, and a NaN in the one not taken would reach reverse-mode gradients as
    0 * NaN. So a branch reads each name through a gate that passes gradients only where the branch is taken.
    Gates change no value, and the compiler removes them.

    `moving` holds the names that change from step to step. What depends on none of them is computed before the time
    loop, so a gate that moves stands after such a part, not before it.
    """

    def __init__(
        self,
        vocabulary: Vocabulary,
        values: Mapping[str, Operand],
        dtype: DTypeLike,
        moving: Set[str] = frozenset(),
        functions: Mapping[str, Function] = FUNCTIONS,
    ) -> None:
        self.functions = functions
        self.vocabulary = vocabulary
        self.values = dict(values)
        self.dtype = dtype
        self.root = self
        self.outer = self
        self.has_array_condition = False
        self.taken: bool | Array = True
        self.moving = moving
        self.gate_moves = False
        self.operations = 0
        self.delayed: dict[int, Operand] = {}  # by node, since branches compute their helpers anew

    def evaluate(self, expression: Expression) -> Operand:
        """A Python float if the expression is constant, and a JAX array otherwise."""
        return self._number(self.evaluate_as_is(expression))

    def evaluate_as_is(self, expression: Expression) -> Operand:
        """A condition stays true or false."""
        return self._value(expression.tree, expression.source)

    def _branch(self, taken: Array, condition: Node, node: Node) -> "Scope":
        if not self._may_fail(node):
            return self
        inner = Scope(self.vocabulary, {}, self.dtype, self.moving)
        inner.gate_moves = self.gate_moves or self._moves(condition)
        inner.root = self.root
        inner.outer = self
        inner.taken = taken
        inner.has_array_condition = self.has_array_condition or taken.ndim > 0
        return inner

    def _moves(self, tree: Node) -> bool:
        return any(node.form == "name" and node.name in self.moving for node in tree.walk())

    def _gated(self, value: Operand) -> Operand:
        return value if _is_constant(value) else jax.tree.map(functools.partial(gated, self.taken), value)

    def _may_fail(self, tree: Node) -> bool:
        return any(
            node.form in ("call", "power", "element")
            or (node.form == "name" and node.name in self.vocabulary.helpers)
            or (node.form == "chain" and any(sign.text in "/%" for sign in node.signs))
            for node in tree.walk()
        )

    def _whole(self) -> "Scope":
        """For sums and elements, whose operands do not line up with an array of conditions."""
        return self.root if self.has_array_condition else self

    def _computes(self, name: str) -> bool:
        """A branch computes helpers anew, behind its gates. One with a condition of its own guards itself."""
        helper = self.vocabulary.helpers.get(name)
        if helper is None or (self.gate_moves and name not in self.moving):
            return False
        return self is self.root or all(n.form != "choice" for n in helper.tree.walk())

    def _lookup(self, name: str) -> Operand:
        if name not in self.values and self._computes(name):
            needed = self.vocabulary.reach([name])
            for other, helper in self.vocabulary.helpers.items():  # in order, so that long chains do not recurse
                if other in needed and other not in self.values and self._computes(other):
                    self.values[other] = self._value(helper.tree, helper.source)
        elif name not in self.values:
            self.values[name] = self._gated(self.outer._lookup(name))
        return self.values[name]

    def _number(self, value: Operand) -> Operand:
        if _is_constant(value):
            return float(value)
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(self.dtype)

    def _truth(self, value: Operand) -> Operand:
        return value if not _is_constant(value) and value.dtype == bool else value != 0

    def _apply(
        self, function: Callable[..., Array], values: Sequence[Operand], source: Source, position: int
    ) -> Operand:
        """`function(xp, *values)`. Constants are folded, which keeps x^(1 + 1) a whole power."""
        self.root.operations += 1
        if self.root.operations > MOST_OPERATIONS:
            raise source.error(position, f"the limit of {MOST_OPERATIONS:,} operations is passed. Use array entries.")
        folded = all(map(_is_constant, values))
        try:
            with np.errstate(all="ignore"):
                result = function(np, *map(np.asarray, values)) if folded else function(jnp, *values)
        except InputError as error:
            raise source.error(position, str(error)) from None
        except (TypeError, ValueError):
            if any(isinstance(value, SparseMatrix) for value in values):
                raise source.error(position, SPARSE_USES) from None
            shapes = " and ".join(str(np.shape(value)) for value in values)
            raise source.error(position, f"arrays of shapes {shapes} do not fit here. Match their sizes.") from None
        if folded and np.ndim(result) == 0:
            is_meant = not values or not all(map(math.isfinite, values))  # it comes from inf() or nan()
            if not math.isfinite(result) and not is_meant:
                raise source.error(position, f"this is {result}, not a finite number. Check the numbers in it.")
            return result.item()
        if result.size > LARGEST_ARRAY:
            raise source.error(position, f"this array has more than {LARGEST_ARRAY:,} elements. Make it smaller.")
        return jnp.asarray(result, self.dtype) if folded else result

    def _value(self, node: Node, source: Source) -> Operand:
        if node.form == "number":
            return node.number
        if node.form == "name":
            return self._lookup(node.name)
        if self.gate_moves and not self._moves(node):
            return self._gated(self.outer._value(node, source))
        return getattr(self, f"_{node.form}")(node, source)

    def _numbers(self, nodes: Sequence[Node], source: Source) -> list[Operand]:
        return [self._number(self._value(node, source)) for node in nodes]

    def _prefix(self, node: Node, source: Source) -> Operand:
        value = self._value(node.operands[0], source)
        if node.name == "not":
            return self._apply(lambda xp, x: ~x, [self._truth(value)], source, node.position)
        value = self._number(value)
        return self._apply(lambda xp, x: -x, [value], source, node.position) if node.name == "-" else value

    def _chain(self, node: Node, source: Source) -> Operand:
        def combine(sign: str, position: int, *values: Operand) -> Operand:
            convert = self._truth if sign in ("and", "or") else self._number
            return self._apply(lambda xp, a, b: OPERATORS[sign](a, b), list(map(convert, values)), source, position)

        signs = node.signs
        scope = self._whole() if any(sign.text == "@" for sign in signs) else self
        result = left = scope._value(node.operands[0], source)
        for sign, operand in zip(signs, node.operands[1:]):
            right = scope._value(operand, source)
            if sign.text in COMPARISONS and sign is not signs[0]:  # a < b < c
                result = combine("and", sign.position, result, combine(sign.text, sign.position, left, right))
            else:
                result = combine(sign.text, sign.position, result, right)
            left = right
        return result

    def _power(self, node: Node, source: Source) -> Operand:
        base, exponent = self._numbers(node.operands, source)
        if _is_constant(exponent) and exponent.is_integer() and abs(exponent) <= _LARGEST_WHOLE_POWER:
            whole = int(exponent)
            return self._apply(lambda xp, x: x**whole, [base], source, node.position)
        return self._apply(lambda xp, x, y: x**y, [base, exponent], source, node.position)

    def _call(self, node: Node, source: Source) -> Operand:
        function = self.root.functions[node.name]
        reduces = not function.elementwise or (function.most is None and len(node.operands) == 1)
        arguments = (self._whole() if reduces else self)._numbers(node.operands, source)
        return self._apply(function.apply, arguments, source, node.position)

    def _delay(self, node: Node, source: Source) -> Operand:
        """Outside all branches, whose conditions hold for the present."""
        delayed = self.root.delayed
        if id(node) not in delayed:
            delayed[id(node)] = FUNCTIONS["delay"].apply(jnp, *self.root._numbers(node.operands, source))
        return delayed[id(node)] if self is self.root else self._gated(self.outer._delay(node, source))

    def _choice(self, node: Node, source: Source) -> Operand:
        condition = self._truth(self._value(node.operands[0], source))
        yes, no = node.operands[1:]
        if _is_constant(condition):
            return self._value(yes if condition else no, source)
        try:
            first = self._branch(condition, node.operands[0], yes)._numbers([yes], source)
            second = self._branch(~condition, node.operands[0], no)._numbers([no], source)
        except (TypeError, ValueError) as error:
            if type(error) not in (TypeError, ValueError):
                raise
            raise source.error(node.position, "the condition and its branches differ in shape. Match them.") from None
        return self._apply(lambda xp, *parts: xp.where(*parts), [condition, *first, *second], source, node.position)

    def _list(self, node: Node, source: Source) -> Operand:
        items = self._whole()._numbers(node.operands, source)
        return self._apply(lambda xp, *parts: xp.stack(xp.broadcast_arrays(*parts)), items, source, node.position)

    def _element(self, node: Node, source: Source) -> Operand:
        whole = self._whole()
        array = whole._number(whole._value(node.operands[0], source))
        indices = node.operands[1:]
        shape = np.shape(array)
        if _is_constant(array) or not 0 < len(indices) <= len(shape):
            what = f"an array of shape {shape}" if shape else "a single number"
            fix = "Give one index per dimension." if shape else "To multiply, put * before the bracket."
            raise source.error(node.position, f"{what} cannot be indexed like this. {fix}")
        axis = 0
        for index, length in zip(indices, shape):
            read = whole._slice if index.form == "slice" else whole._index
            array = _picked(array, axis, read(index, length, source))
            axis += index.form == "slice"
        return array

    def _index(self, node: Node, length: int, source: Source) -> Operand:
        (index,) = self._numbers([node], source)
        if np.ndim(index) or (_is_constant(index) and not (index.is_integer() and -length <= index < length)):
            message = f"the index must be a whole number from 0 to {length - 1}, or from the end -1 to -{length}."
            raise source.error(node.position, message)
        return index

    def _slice(self, node: Node, length: int, source: Source) -> slice:
        def limit(part: Node) -> int | None:
            if part.form == "blank":
                return None
            (value,) = self._numbers([part], source)
            # Python would cut a slice that reaches too far, and so hide a mistake.
            if not (_is_constant(value) and value.is_integer() and abs(value) <= length):
                message = f"a slice takes whole numbers from -{length} to {length}, and no names. Write the number."
                raise source.error(part.position, message)
            return int(value)

        chosen = slice(*map(limit, node.operands))
        if chosen.step == 0 or not range(length)[chosen]:
            raise source.error(node.position, "this slice has no elements. Its end is not included, so move that on.")
        return chosen


def _picked(array: Array, axis: int, index: Operand | slice) -> Array:
    before = (slice(None),) * axis
    if isinstance(index, slice):
        return array[(*before, index)]
    if _is_constant(index):
        return array[(*before, int(index))]
    # JAX would take the nearest element. NaN makes the member fail instead.
    exists = (index >= 0) & (index < array.shape[axis]) & (index == jnp.floor(index))
    return jnp.where(exists, array[(*before, index.astype(np.int32))], jnp.nan)
