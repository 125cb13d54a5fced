"""Exponentials, logarithms, powers and trigonometry, in operations that every lane and every device has.

LLVM would call the scalar library lane by lane, and has no library for a GPU. Each function takes float32 or float64,
and computes in that precision. Subnormal numbers count as 0, as they do in XLA on a CPU.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from jaxpop.compiler.emitter.ir import INDEX, Value

_PI_BITS = 1200  # enough to reduce the largest float
_LOG_2 = sum(Fraction(2, (2 * n + 1) * 3 ** (2 * n + 1)) for n in range(40))  # 2 atanh(1/3)


@functools.cache
def _pi() -> Fraction:
    """By Machin's formula."""
    one = 1 << _PI_BITS

    def arccot(n: int) -> int:
        return sum((-1) ** k * (one // n ** (2 * k + 1) // (2 * k + 1)) for k in range(_PI_BITS // 4))

    return Fraction(16 * arccot(5) - 4 * arccot(239), one)


def _pieces(number: Fraction | int, dtype: np.dtype, count: int) -> list[float]:
    """Floats that add up to `number`, each the nearest to what is left."""
    pieces: list[float] = []
    for _ in range(count):
        pieces.append(float(dtype.type(number - sum(map(Fraction, pieces)))))
    return pieces


def _is_double(x: Value) -> bool:
    return x.dtype.itemsize == 8


def _bits(x: Value) -> Value:
    return x.view(np.dtype(f"int{8 * x.dtype.itemsize}"))


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """By rising power. A long one runs as two chains, for the even and the odd powers, which halves the wait."""
    if len(coefficients) > 6:
        square = x * x
        return x.fma(_horner(square, coefficients[1::2]), _horner(square, coefficients[::2]))
    return _horner(x, coefficients)


def _horner(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total.fma(x, coefficient)
    return total


@functools.cache
def economised(series: tuple[float, ...], low: float, high: float, terms: int) -> list[float]:
    """A power series, cut to fewer terms in Chebyshev's basis on [low, high], which spreads the error evenly."""
    tail = Polynomial([0] * terms + list(series[terms:])).convert(kind=Chebyshev, domain=(low, high))
    return (np.array(series[:terms]) + tail.truncate(terms).convert(kind=Polynomial).coef).tolist()


def _rounded(x: Value, factor: float) -> tuple[Value, Value]:
    """The whole number nearest to x * factor, and an integer whose low bits are that number."""
    shift = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted = x.fma(factor, shift)
    return shifted - shift, _bits(shifted)


def _exponential_parts(x: Value, low: Value | None = None) -> tuple[Value, Value]:
    """exp(x + low) as 2**count * (1 + excess), with the count in the low bits of an integer."""
    count, bits = _rounded(x, 1 / math.log(2))
    first, second = _pieces(_LOG_2, x.dtype, 2)
    r = count.fma(-second, count.fma(-first, x))
    r = r if low is None else r + low
    series = tuple(1 / math.factorial(n) for n in range(2, 18))
    return bits, (r * r).fma(polynomial(r, economised(series, -0.35, 0.35, 10 if _is_double(x) else 5)), r)


def _power_of_two(bits: Value, dtype: np.dtype, less: int = 0) -> Value:
    info = np.finfo(dtype)
    return ((bits + (info.maxexp - 1 - less)) << info.nmant).view(dtype)


def exp(x: Value, low: Value | None = None) -> Value:
    info = np.finfo(x.dtype)
    bits, excess = _exponential_parts(x, low)
    # In two factors, since the largest results have a power of two that no float holds.
    half = (x > 0).select(_power_of_two(bits, x.dtype, 1), _power_of_two(bits, x.dtype))
    value = excess.fma(half, half) * (x > 0).select(x.like(2), 1)
    return (x > math.log(info.max)).select(math.inf, (x < math.log(info.tiny)).select(0, value))


def exp_of_normal(x: Value) -> Value:
    """For x whose result is a normal number. Within a factor of 2 of the largest float it is infinite."""
    bits, excess = _exponential_parts(x)
    scale = _power_of_two(bits, x.dtype)
    return (x > math.floor(math.log(np.finfo(x.dtype).max))).select(math.inf, excess.fma(scale, scale))


def expm1(x: Value) -> Value:
    info = np.finfo(x.dtype)
    bits, excess = _exponential_parts(x)
    half = _power_of_two(bits, x.dtype, 1)
    value = 2 * excess.fma(half, half - 0.5)
    value = (x > math.log(info.max)).select(math.inf, (x < 2 * math.log(info.eps)).select(-1, value))
    return (abs(x) < float(info.eps) ** 2).select(x, value)


def exp2(x: Value) -> Value:
    first, second = _pieces(_LOG_2, x.dtype, 2)
    return _exp_of_product(x, x.like(first), x.like(second))


def _exp_of_product(x: Value, high: Value, low: Value) -> Value:
    """exp(x * (high + low)), without the error that rounding the product would bring."""
    product = x * high
    return exp(product, x.fma(low, x.fma(high, -product)))


def _mantissa(x: Value) -> tuple[Value, Value]:
    """x as 2**exponent * (1 + f), with 1 + f between the roots of 1/2 and 2."""
    info = np.finfo(x.dtype)
    root_half = int(np.array(math.sqrt(0.5), x.dtype).view(f"int{info.bits}"))
    one = (info.maxexp - 1) << info.nmant
    bits = _bits(x) + (one - root_half)
    whole = 2.0**info.nmant  # whose last digit is 1, so that bits put there read as a whole number
    marked = bits.apply("lshr", info.nmant) | int(np.array(whole, x.dtype).view(f"int{info.bits}"))
    exponent = marked.view(x.dtype) - (whole + info.maxexp - 1)
    return exponent, ((bits & (2**info.nmant - 1)) + root_half).view(x.dtype) - 1


def _atanh_series(square: Value, first: int) -> Value:
    """The sum of 2 s**(2 (n - first)) / (2 n + 1) from n = first on, for |s| up to 0.172."""
    series = tuple(2 / (2 * n + 1) for n in range(first, first + 14))
    return polynomial(square, economised(series, 0, 0.0295, 7 if _is_double(square) else 3))


def _log_at_limits(x: Value, value: Value) -> Value:
    tiny = float(np.finfo(x.dtype).tiny)
    return (x >= tiny).select((x < math.inf).select(value, x), (x > -tiny).select(x.like(-math.inf), math.nan))


def log(x: Value, low: Value | None = None) -> Value:
    """log(x) + low. It is 2 atanh(f / (2 + f)) plus a multiple of log 2."""
    exponent, f = _mantissa(x)
    s = f / (2 + f)
    square = s * s
    half_square = 0.5 * f * f
    first, second = _pieces(_LOG_2, x.dtype, 2)
    small = exponent * second if low is None else exponent.fma(second, low)
    rest = s.fma(square.fma(_atanh_series(square, 1), half_square), small) - half_square
    return _log_at_limits(x, exponent.fma(first, f + rest))


def log2(x: Value) -> Value:
    """Exact for a power of two."""
    exponent, f = _mantissa(x)
    return _log_at_limits(x, log(1 + f).fma(1 / math.log(2), exponent))


def log1p(x: Value) -> Value:
    total = 1 + x
    lost = (x < 1).select(x - (total - 1), 1 - (total - x))
    return x.equals(0).select(x, log(total, lost / total))


def _long_log(x: Value) -> tuple[Value, Value]:
    """log(x) as the sum of two floats, for a power whose exponent magnifies the error."""
    exponent, f = _mantissa(x)
    divisor = 2 + f
    reciprocal = 1 / divisor
    s = f * reciprocal
    s_low = ((-s).fma(divisor, f) - s * (f - (divisor - 2))) * reciprocal
    square = s * s
    cube = square * s
    cube_low = square.fma(s, -cube) + s.fma(s, -square) * s
    two_thirds, two_thirds_low = _pieces(Fraction(2, 3), x.dtype, 2)
    second = cube * two_thirds
    second_low = cube.fma(two_thirds, -second) + cube_low * two_thirds + cube * two_thirds_low
    rest = second_low + cube * square * _atanh_series(square, 2) + 2 * s_low * (1 + square)

    log_2, log_2_low = _pieces(_LOG_2, x.dtype, 2)
    whole = exponent * log_2
    rest += exponent.fma(log_2_low, exponent.fma(log_2, -whole))
    total = whole
    for term in (s + s, second):  # each is smaller than the sum so far, unless that is 0
        larger = total
        total = larger + term
        rest += term - (total - larger)
    high = total + rest
    return _log_at_limits(x, high), rest - (high - total)


def power(x: Value, y: Value) -> Value:
    size = abs(x)
    value = _exp_of_product(y, *_long_log(size))
    whole = y.apply("trunc").equals(y)
    half = 0.5 * y
    odd = whole & ~half.apply("trunc").equals(half)
    value = odd.select(value.apply("copysign", x), value)
    value = ((x < 0) & (size < math.inf) & ~whole).select(math.nan, value)
    return (y.equals(0) | x.equals(1) | (size.equals(1) & abs(y).equals(math.inf))).select(1, value)


def cbrt(x: Value) -> Value:
    size = abs(x)
    guess = exp(log(size) * (1 / 3))
    root = (size / (guess * guess) - guess).fma(1 / 3, guess)  # one step of Newton's method
    return ((size >= float(np.finfo(x.dtype).tiny)) & (size < math.inf)).select(root.apply("copysign", x), x)


@functools.cache
def _turns_of_powers(dtype: np.dtype) -> np.ndarray:
    """For each exponent field, the fraction of a turn in one last digit of such a float, as two floats."""
    info = np.finfo(dtype)
    last_digits = (Fraction(2) ** (field - info.maxexp + 1 - info.nmant) for field in range(2 * info.maxexp))
    return np.array([_pieces(digit / (2 * _pi()) % 1, dtype, 2) for digit in last_digits], dtype)


def _within_a_turn(x: Value) -> Value:
    """A huge angle, reduced to a few last digits of a turn: far less than its own last digit."""
    info = np.finfo(x.dtype)
    bits = _bits(abs(x))
    digits = ((bits & (2**info.nmant - 1)) | (info.maxexp - 1 + info.nmant) << info.nmant).view(x.dtype)
    table = x.builder.table(_turns_of_powers(x.dtype))
    place = 2 * (bits >> info.nmant).cast(INDEX)
    high, low = (x.builder.load(table, place + part) for part in range(2))
    product = digits * high
    turns = digits.fma(low, (product - product.apply("roundeven")) + digits.fma(high, -product))
    return (turns - turns.apply("roundeven")) * x.like(2 * math.pi).apply("copysign", x)


def _quadrant(x: Value) -> tuple[Value, Value, Value]:
    """The sine and cosine of x less a number of quarter turns, and that number in the low bits of an integer."""
    huge = (abs(x) > 2.0 ** (np.finfo(x.dtype).nmant - 8)) & (abs(x) < math.inf)
    angle = x.builder.rarely(huge, x, _within_a_turn)
    count, bits = _rounded(angle, 2 / math.pi)
    r = angle
    for piece in _pieces(_pi() / 2, x.dtype, 3):
        r = count.fma(-piece, r)
    square = r * r
    terms = 6 if _is_double(x) else 3
    limit = (0.26 * math.pi) ** 2  # a little over an eighth of a turn, since the count is rounded
    odd = economised(tuple((-1) ** (n + 1) / math.factorial(2 * n + 3) for n in range(12)), 0, limit, terms + 1)
    even = economised(tuple((-1) ** n / math.factorial(2 * n + 4) for n in range(12)), 0, limit, terms)
    sine = (r * square).fma(_horner(square, odd), r)
    return x.equals(0).select(x, sine), square.fma(square.fma(_horner(square, even), -0.5), 1), bits


def sin(x: Value, quarter_turns: int = 0) -> Value:
    sine, cosine, bits = _quadrant(x)
    bits += quarter_turns
    value = (bits & 1).equals(0).select(sine, cosine)
    return (_bits(value) ^ ((bits & 2) << (8 * x.dtype.itemsize - 2))).view(x.dtype)


def cos(x: Value) -> Value:
    return sin(x, 1)


def tan(x: Value) -> Value:
    sine, cosine, bits = _quadrant(x)
    even = (bits & 1).equals(0)
    return even.select(sine, -cosine) / even.select(cosine, sine)


def atan2(y: Value, x: Value) -> Value:
    steep = abs(y) > abs(x)
    small = steep.select(abs(x), abs(y))
    large = steep.select(abs(y), abs(x))
    ratio = small.equals(large).select(small.equals(0).select(x.like(0), 1), small / large)
    # Beyond a sixteenth of a turn, measure from the diagonal instead.
    far = ratio > math.sqrt(2) - 1
    z = far.select((ratio - 1) / (ratio + 1), ratio)
    square = z * z
    series = tuple((-1) ** (n + 1) / (2 * n + 3) for n in range(26))
    angle = (z * square).fma(polynomial(square, economised(series, 0, 0.1716, 11 if _is_double(x) else 5)), z)
    eighths = far.select(x.like(1), 0)
    for mirrored, mirror in ((steep, 2), (_bits(x) < 0, 4)):
        eighths = mirrored.select(mirror - eighths, eighths)
        angle = mirrored.select(-angle, angle)
    first, second = _pieces(_pi() / 4, x.dtype, 2)
    return eighths.fma(first, eighths.fma(second, angle)).apply("copysign", y)


def remainder(x: Value, y: Value) -> Value:
    """With the sign of x, and exact. Each pass takes away as many multiples as a float can count."""
    info = np.finfo(x.dtype)
    divisor = abs(y)
    sound = (abs(x) < math.inf) & (divisor >= float(info.tiny))

    def take_away(values: list[Value]) -> list[Value]:
        (left,) = values
        excess = ((_bits(left) - _bits(divisor)) >> info.nmant) - (info.nmant - 2)
        scaled = (_bits(divisor) + (excess.apply("max", 0) << info.nmant)).view(x.dtype)
        less = (left / scaled).apply("trunc").fma(-scaled, left)
        return [(left >= divisor).select((less < 0).select(less + scaled, less), left)]

    start = [sound.select(abs(x), math.nan)]
    varying = [x.varying or y.varying]
    (left,) = x.builder.loop(start, varying, lambda values: (values[0] >= divisor).any_lane(), take_away)
    return left.apply("copysign", x)
