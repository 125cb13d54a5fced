"""What each PTX instruction does, written as LLVM operations that are defined for every operand.

A rule takes the writer and the instruction. It is registered with the modifiers that it knows, and any other is
refused. So is arithmetic without `.rn`, which NVIDIA's compiler may fuse or approximate as it likes.
"""

import functools
import re

from tests.card.memory import ANY_SPACE, SPACES
from tests.card.parser import UnknownPtx, bits_of
from tests.card.writer import Value, llvm_type

_RULES = {}  # by the name, and whether the instruction's last type is a float

_ROUNDINGS = {"rni": "roundeven", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_ORDERS = ("eq", "ne", "lt", "le", "gt", "ge")
_UNSIGNED_ORDERS = {"lo": "ult", "ls": "ule", "hi": "ugt", "hs": "uge"}
_FLOAT_ORDERS = {
    **{order: f"o{order}" for order in _ORDERS},
    **{f"{order}u": f"u{order}" for order in _ORDERS},
    **{"num": "ord", "nan": "uno"},
}
_LOGIC = ("and", "or", "xor")


def translate(w, ins):
    function, known = _RULES.get((ins.name, bool(ins.types) and ins.types[-1][0] == "f"), (None, ()))
    if function is None or not set(ins.modifiers) <= set(known):
        raise UnknownPtx("it lacks this instruction")
    function(w, ins)


def rule(names, modifiers=(), floats=(False,)):
    def register(function):
        _RULES.update({(name, is_float): (function, modifiers) for name in names.split() for is_float in floats})
        return function

    return register


float_rule = functools.partial(rule, floats=(True,))
any_rule = functools.partial(rule, floats=(False, True))


def _sources(w, ins, *types):
    """The operands after the first, in these types and from there on in the instruction's own."""
    types = [*types, *[ins.types[-1]] * len(ins.operands)]
    return [_flushed(w, ins, w.read(operand, type_)) for operand, type_ in zip(ins.operands[1:], types)]


def _finish(w, ins, value):
    w.write(ins.operands[0], _flushed(w, ins, value))


def _flushed(w, ins, value):
    """Only `.ftz` turns subnormal numbers into zeros of their sign, and only those of float32."""
    if value.type != "float" or "ftz" not in ins.modifiers:
        return value
    bits = w.as_bits(value)
    small = w.test("eq", w.op("and", bits, 0x7F800000), 0)
    return w.cast("bitcast", w.select(small, w.op("and", bits, 0x80000000), bits), "float")


def _signed(ins):
    return ins.types[-1][0] == "s"


def _one_of(ins, choices):
    for modifier in ins.modifiers:
        if modifier in choices:
            return modifier
    raise UnknownPtx(f"it needs one of the modifiers {', '.join(choices)}")


def _parts(operand):
    return [part.strip() for part in operand.strip("{}").split(",")]


# Control


@rule("bra", ["uni"])
def _branch(w, ins):
    w.leave(f'br label %"{ins.operands[0]}"')


@rule("ret exit", ["uni"])
def _return(w, ins):
    w.leave("ret i32 0")


# Moves and memory


@any_rule("mov")
def _move(w, ins):
    """Braces hold the parts of a word, from the lowest on."""
    targets, sources = map(_parts, ins.operands)
    bits = bits_of(ins.types[0])
    if len(sources) > 1:
        size = bits // len(sources)
        parts = [w.op("shl", w.resized(w.read(part, f"b{size}"), bits), n * size) for n, part in enumerate(sources)]
        w.write(targets[0], functools.reduce(functools.partial(w.op, "or"), parts))
        return
    whole = w.as_bits(w.read(sources[0], ins.types[0]))
    size = bits // len(targets)
    for n, target in enumerate(targets):
        w.write(target, w.resized(w.op("lshr", whole, n * size) if n else whole, size))


@rule("cvta", ["to", *SPACES])
def _convert_address(w, ins):
    """A region has the same address in its own space as in the generic one."""
    _finish(w, ins, *_sources(w, ins))


@any_rule("ld st", [*SPACES, "nc", "volatile", "v2", "v4"])
def _access(w, ins):
    stores = ins.name == "st"
    data, place = reversed(ins.operands) if stores else ins.operands
    base, offset = re.fullmatch(r"\[\s*([^+\s]+)\s*(?:\+\s*(\S+))?\s*\]", place).groups()
    address = w.op("add", w.read(base, "b64"), int(offset or "0", 0))
    registers = _parts(data)
    type_ = llvm_type(ins.types[0])
    size = len(registers) * bits_of(ins.types[0]) // 8
    spaces = sum(SPACES.get(modifier, 0) for modifier in ins.modifiers) or ANY_SPACE
    first = w.assign("ptr", f"call ptr @locate(ptr %table, {address}, i64 {size}, i64 {spaces}, i64 {int(stores)})")
    w.only_if(w.assign("i1", f"icmp ne {first}, null"), "fault")
    for n, register in enumerate(registers):
        at = w.assign("ptr", f"getelementptr {type_}, {first}, i64 {n}") if n else first
        if stores:
            w.lines.append(f"store {w.read(register, ins.types[0])}, {at}, align 1")
        else:
            w.write(register, w.assign(type_, f"load {type_}, {at}, align 1"), _signed(ins))


# Comparisons and conversions


@any_rule("selp")
def _select(w, ins):
    yes, no, test = _sources(w, ins, *ins.types * 2, "pred")
    _finish(w, ins, w.select(test, yes, no))


@any_rule("setp", [*_FLOAT_ORDERS, *_UNSIGNED_ORDERS, *_LOGIC, "ftz"])
def _compare(w, ins):
    """In `setp.lt.and p|q, a, b, c`, p is `a < b and c`, and q is `not a < b and c`."""
    a, b, *other = _sources(w, ins, *ins.types * 2, "pred")
    if ins.types[0][0] == "f":
        orders = _FLOAT_ORDERS
    else:
        sign = "s" if _signed(ins) else "u"
        orders = {order: order if order in ("eq", "ne") else sign + order for order in _ORDERS} | _UNSIGNED_ORDERS
    holds = w.test(orders[_one_of(ins, orders)], a, b)
    for n, target in enumerate(ins.operands[0].split("|")):
        result = w.op("xor", holds, 1) if n else holds
        w.write(target.strip(), w.op(_one_of(ins, _LOGIC), result, *other) if other else result)


@any_rule("cvt", [*_ROUNDINGS, "rn", "ftz"])
def _convert(w, ins):
    new, old = ins.types
    (x,) = _sources(w, ins)
    if old[0] != "f" and new[0] != "f":
        x = w.resized(x, bits_of(new), _signed(ins))
    elif old[0] != "f":
        _one_of(ins, ["rn"])
        x = w.cast("sitofp" if _signed(ins) else "uitofp", x, llvm_type(new))
    elif new[0] != "f":
        x = _saturated(w, w.intrinsic(_ROUNDINGS[_one_of(ins, _ROUNDINGS)], x), new)
    elif new == old and set(ins.modifiers) - {"ftz"}:
        x = w.intrinsic(_ROUNDINGS[_one_of(ins, _ROUNDINGS)], x)
    elif bits_of(new) < x.bits:
        _one_of(ins, ["rn"])
        x = w.cast("fptrunc", x, "float")
    else:
        x = w.cast("fpext", x, llvm_type(new))
    w.write(ins.operands[0], _flushed(w, ins, x), new[0] == "s")


def _saturated(w, x, type_):
    """The nearest integer of this type. NaN gives 0, or the highest bit alone if either side has 64 bits."""
    whole = w.intrinsic(f"fpto{type_[0]}i.sat", x, result=llvm_type(type_))
    return w.select(w.test("uno", x, x), 2 ** (whole.bits - 1) if 64 in (x.bits, whole.bits) else 0, whole)


# Floats


@float_rule("add sub mul div rcp sqrt fma", ["rn", "ftz"])
def _rounded_arithmetic(w, ins):
    _one_of(ins, ["rn"])
    args = _sources(w, ins)
    if ins.name == "rcp":
        _finish(w, ins, w.op("fdiv", args[0].like(1.0), *args))
    else:
        _finish(w, ins, w.intrinsic(ins.name, *args) if ins.name in ("sqrt", "fma") else w.op(f"f{ins.name}", *args))


@float_rule("neg abs", ["ftz"])
def _change_sign(w, ins):
    (x,) = _sources(w, ins)
    _finish(w, ins, w.assign(x.type, f"fneg {x}") if ins.name == "neg" else w.intrinsic("fabs", x))


@float_rule("copysign")
def _copy_sign(w, ins):
    sign, size = _sources(w, ins)
    _finish(w, ins, w.intrinsic("copysign", size, sign))


@float_rule("min max", ["ftz", "NaN"])
def _float_extreme(w, ins):
    """A number wins over NaN, unless `.NaN` is given. -0.0 is less than 0.0."""
    a, b = _sources(w, ins)
    if "NaN" not in ins.modifiers:
        a = w.select(w.test("uno", a, a), b, a)
        b = w.select(w.test("uno", b, b), a, b)
    _finish(w, ins, w.intrinsic(f"{ins.name}imum", a, b))


# Integers


@rule("add sub and or xor")
def _plain(w, ins):
    _finish(w, ins, w.op(ins.name, *_sources(w, ins)))


@rule("not neg abs")
def _unary(w, ins):
    (x,) = _sources(w, ins)
    changed = w.op("xor", x, -1) if ins.name == "not" else w.op("sub", x.like(0), x)
    _finish(w, ins, w.select(w.test("slt", x, 0), changed, x) if ins.name == "abs" else changed)


@rule("min max")
def _extreme(w, ins):
    _finish(w, ins, w.intrinsic(ins.types[0][0] + ins.name, *_sources(w, ins)))


@rule("mul mad", ["lo", "hi", "wide"])
def _multiply(w, ins):
    part = _one_of(ins, ["lo", "hi", "wide"])
    bits = bits_of(ins.types[0])
    a, b, *term = _sources(w, ins, *ins.types * 2, f"b{2 * bits if part == 'wide' else bits}")
    if part != "lo":
        a, b = (w.resized(factor, 2 * bits, _signed(ins)) for factor in (a, b))
    product = w.op("mul", a, b)
    if part == "hi":
        product = w.resized(w.op("lshr", product, bits), bits)
    _finish(w, ins, w.op("add", product, *term) if term else product)


@rule("div rem")
def _divide(w, ins):
    """Nothing traps. The instruction set leaves the result for a divisor of 0 open, and here all its bits are set."""
    a, b = _sources(w, ins)
    undefined = by_zero = w.test("eq", b, 0)
    if _signed(ins):  # the least integer over -1 wraps round to itself, as it does over 1
        undefined = w.op("or", by_zero, w.op("and", w.test("eq", a, 2 ** (a.bits - 1)), w.test("eq", b, -1)))
    _finish(w, ins, w.select(by_zero, -1, w.op(ins.types[0][0] + ins.name, a, w.select(undefined, 1, b))))


def _shifted(w, opcode, x, amount):
    """A shift by the whole width or more moves every bit out."""
    beyond = w.test("uge", amount, x.bits)
    shifted = w.op(opcode, x, w.resized(w.select(beyond, x.bits - 1, amount), x.bits))
    return shifted if opcode == "ashr" else w.select(beyond, 0, shifted)


def _low_ones(w, like, count):
    return w.op("xor", _shifted(w, "shl", like.like(-1), count), -1)


@rule("shl shr")
def _shift(w, ins):
    opcode = "shl" if ins.name == "shl" else "ashr" if _signed(ins) else "lshr"
    _finish(w, ins, _shifted(w, opcode, *_sources(w, ins, ins.types[0], "u32")))


def _joined(w, low, high):
    return w.op("or", w.resized(low, 64), w.op("shl", w.resized(high, 64), 32))


@rule("shf", ["l", "r", "wrap", "clamp"])
def _funnel_shift(w, ins):
    """Two words shift as one. A shift to the left gives the high word, and one to the right the low word."""
    low, high, amount = _sources(w, ins)
    amount = w.op("and", amount, 31) if "wrap" in ins.modifiers else w.intrinsic("umin", amount, 32)
    down = w.op("sub", amount.like(32), amount) if "l" in ins.modifiers else amount
    _finish(w, ins, w.resized(w.op("lshr", _joined(w, low, high), w.resized(down, 64)), 32))


@rule("popc clz brev")
def _count_or_reverse(w, ins):
    (x,) = _sources(w, ins)
    if ins.name == "brev":
        _finish(w, ins, w.intrinsic("bitreverse", x))
    else:
        count = w.intrinsic("ctpop", x) if ins.name == "popc" else w.intrinsic("ctlz", x, Value("i1", "false"))
        _finish(w, ins, w.resized(count, 32))


@rule("bfe")
def _extract_field(w, ins):
    """A signed field is extended by its highest bit, which is the word's own if the field reaches beyond it."""
    x, *span = _sources(w, ins, ins.types[0], "u32", "u32")
    position, length = (w.op("and", number, 255) for number in span)
    mask = _low_ones(w, x, length)
    field = w.op("and", _shifted(w, "ashr" if _signed(ins) else "lshr", x, position), mask)
    if _signed(ins):
        highest = w.op("and", _shifted(w, "ashr", field, w.op("sub", length, 1)), 1)
        field = w.select(w.test("ne", highest, 0), w.op("or", field, w.op("xor", mask, -1)), field)
    _finish(w, ins, field)


@rule("bfi")
def _insert_field(w, ins):
    field, x, *span = _sources(w, ins, *ins.types * 2, "u32", "u32")
    position, length = (w.op("and", number, 255) for number in span)
    mask = _shifted(w, "shl", _low_ones(w, x, length), position)
    inserted = w.op("and", _shifted(w, "shl", field, position), mask)
    _finish(w, ins, w.op("or", inserted, w.op("and", x, w.op("xor", mask, -1))))


@rule("szext", ["wrap", "clamp"])
def _extend_low_bits(w, ins):
    x, length = _sources(w, ins)
    length = w.op("and", length, 31) if "wrap" in ins.modifiers else w.intrinsic("umin", length, 32)
    rest = w.op("sub", length.like(32), length)
    _finish(w, ins, _shifted(w, "ashr" if _signed(ins) else "lshr", _shifted(w, "shl", x, rest), rest))


@rule("prmt")
def _permute_bytes(w, ins):
    """Each four bits of the selector pick one of the eight bytes, or with their highest bit that byte's sign."""
    low, high, selector = _sources(w, ins)
    both = _joined(w, low, high)
    result = low.like(0)
    for n in range(4):
        choice = w.op("lshr", selector, 4 * n)
        byte = w.resized(w.op("lshr", both, w.resized(w.op("shl", w.op("and", choice, 7), 3), 64)), 8)
        byte = w.select(w.test("ne", w.op("and", choice, 8), 0), w.op("ashr", byte, 7), byte)
        result = w.op("or", result, w.op("shl", w.resized(byte, 32), 8 * n))
    _finish(w, ins, result)
