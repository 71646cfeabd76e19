"""Elementary functions as arithmetic, for the C library takes only one number at a time.

They work in float64, are good to a few units in the last place, and agree with the C library at
zeros, infinities and NaN. The reductions of the arguments are those of Cody and Waite, "Software
Manual for the Elementary Functions" (1980), and what is left is summed by Taylor's series.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from kfjax._compiler.graph import INDEX, Node

DOUBLE = np.dtype(np.float64)
_ROUNDER = 1.5 * 2**52  # a sum with this is rounded to a whole number, which its low bits hold
_LOG_2 = 0.6931471805599453, 2.3190468138462996e-17
# The same, with a first term so short that its multiples are exact.
_SHORT_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
_LARGEST_ANGLE = 2.0**40  # that those three terms reduce accurately
_LARGEST_EXPONENT = 700  # for which e^x and e^-x are normal numbers


def function(name: str, *args: Node) -> Node:
    """The C library's function of this name, for each lane."""
    graph, dtype = args[0].scope.graph, args[0].dtype
    if all(x.is_constant for x in args) and name in _IN_NUMPY:
        return graph.constant(_IN_NUMPY[name](*(x.detail for x in args)), dtype)
    doubles = [x.astype(DOUBLE) for x in args]
    if name in _AS_ARITHMETIC and any(x.lanes > 1 for x in args):
        return _AS_ARITHMETIC[name](*doubles).astype(dtype)
    return _call(name, *doubles).astype(dtype)


def _call(name: str, *args: Node) -> Node:
    return args[0].scope.graph.node("call", args, DOUBLE, detail=name)


def _bitcast(x: Node, dtype: np.dtype) -> Node:
    return x.scope.graph.apply("bitcast", x, dtype=dtype)


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Horner's rule in x squared, on the even and the odd terms apart, which halves its latency."""
    square = x * x
    halves = []
    for terms in (coefficients[::2], coefficients[1::2]):
        total = x.scope.graph.constant(terms[-1], DOUBLE)
        for coefficient in reversed(terms[:-1]):
            total = total * square + coefficient
        halves.append(total)
    return halves[0] + x * halves[1]


def _reduced(x: Node, unit: Sequence[float]) -> tuple[Node, Node]:
    """The whole number k and the small r with x = k unit + r. `unit` is a sum of terms."""
    shifted = x * (1 / unit[0]) + _ROUNDER
    multiple = shifted - _ROUNDER
    for term in unit:
        x = multiple.apply("fma", -term, x)
    return _bitcast(shifted, INDEX) - int(np.float64(_ROUNDER).view(np.int64)), x


def _power_of_two(k: Node) -> Node:
    return _bitcast((k + 1023).apply("shift_left", 52), DOUBLE)


def _small_expm1(r: Node) -> Node:
    return r + r * r * polynomial(r, [1 / math.factorial(i) for i in range(2, 14)])


def _exp(x: Node) -> Node:
    """2^k e^r. The power is applied in halves, so that the product overflows when it should."""
    k, r = _reduced(x.apply("max", -750).apply("min", 710), _LOG_2)
    half = k.apply("shift_right_arithmetic", 1)
    return (1 + _small_expm1(r)) * _power_of_two(half) * _power_of_two(k - half)


def _moderate_expm1(x: Node) -> Node:
    k, r = _reduced(x, _LOG_2)
    scale = _power_of_two(k)
    return scale * _small_expm1(r) + (scale - 1)


def _expm1(x: Node) -> Node:
    """Beyond 40 either way, the smaller of e^x and 1 is lost in rounding."""
    moderate = _moderate_expm1(x.apply("max", -40).apply("min", 40)).apply("copysign", x)
    return (x > 40).select(_exp(x), moderate)


def _tanh(x: Node) -> Node:
    expm1 = _moderate_expm1((2 * abs(x)).apply("min", 40))
    return (expm1 / (expm1 + 2)).apply("copysign", x)


def _exponent_and_mantissa(x: Node) -> tuple[Node, Node]:
    """The k and m with x = 2^k m, and m within a factor of the root of 2 from 1."""
    bits = _bitcast(x, INDEX)
    root_of_half = int(np.float64(math.sqrt(0.5)).view(np.int64))
    k = (bits - root_of_half).apply("shift_right_arithmetic", 52)
    m = _bitcast(bits - k.apply("shift_left", 52), DOUBLE)
    return k.astype(np.int32).astype(DOUBLE), m


def _log(x: Node) -> Node:
    """With x = 2^k m and m near 1, log x = k log 2 + 2 artanh((m - 1) / (m + 1))."""
    k, m = _exponent_and_mantissa(x)
    s = (m - 1) / (m + 1)
    series = s * polynomial(s * s, [2 / (2 * i + 1) for i in range(10)])
    regular = k * _LOG_2[0] + series
    irregular = x.apply("eq", 0).select(-math.inf, (x > 0).select(x, math.nan))
    return ((x > 0) & (x < math.inf)).select(regular, irregular)


def _extended_log(x: Node) -> tuple[Node, Node]:
    """The logarithm of a positive number, and most of its rounding error.

    The sums are those of Dekker, "A floating-point technique for extending the available
    precision" (1971).
    """
    k, m = _exponent_and_mantissa(x)
    s = (m - 1) / (m + 1)
    error_of_s = (-s).apply("fma", m - 1, m - 1 - 2 * s) / (m + 1)
    square = s * s
    tail = s * square * polynomial(square, [2 / (2 * i + 1) for i in range(1, 12)])
    whole = k * _SHORT_LOG_2[0]
    leading = whole + 2 * s
    small = (whole - leading) + 2 * s + k * _SHORT_LOG_2[1] + 2 * error_of_s * (1 + square)
    rest = small + tail
    total = leading + rest
    return total, (leading - total) + rest


def _pow(x: Node, y: Node) -> Node:
    """e^(y log x). The C library takes any x that is not positive, and any result out of range."""
    log, error = _extended_log(x)
    exponent = y * log
    k = _reduced(exponent, _LOG_2)[0]
    multiple = k.astype(np.int32).astype(DOUBLE)
    r = y.apply("fma", log, multiple * -_SHORT_LOG_2[0]) + (y * error - multiple * _SHORT_LOG_2[1])
    is_regular = (x > 0) & (x < math.inf) & (abs(exponent) < _LARGEST_EXPONENT)
    return _or_by_c((1 + _small_expm1(r)) * _power_of_two(k), ~is_regular, "pow", x, y)


def _log1p(x: Node) -> Node:
    """The logarithm of the rounded sum, and a first-order term for its rounding."""
    total = 1 + x
    rounding = (x - (total - 1)) / total
    regular = (total > 0) & (total < math.inf)
    return total.apply("eq", 1).select(x, _log(total) + regular.select(rounding, 0))


def _atan2(y: Node, x: Node) -> Node:
    """Reflect into the first octant, and turn back by 0, 1/8 or 1/4 of pi."""
    graph = x.scope.graph
    steep = abs(y) > abs(x)
    low = steep.select(abs(x), abs(y))
    high = steep.select(abs(y), abs(x))
    diagonal = (high > 0).select(graph.constant(1, DOUBLE), 0)
    ratio = low.apply("eq", high).select(diagonal, low / high)
    far = ratio > math.tan(3 * math.pi / 16)
    middle = ratio > math.tan(math.pi / 16)
    slope = far.select(1, middle.select(graph.constant(math.tan(math.pi / 8), DOUBLE), 0))
    turn = far.select(math.pi / 4, middle.select(graph.constant(math.pi / 8, DOUBLE), 0))
    s = (ratio - slope) / (1 + ratio * slope)
    angle = turn + s * polynomial(s * s, [(-1) ** i / (2 * i + 1) for i in range(11)])
    angle = steep.select(math.pi / 2 - angle, angle)
    angle = (_bitcast(x, INDEX) < 0).select(math.pi - angle, angle)
    return angle.apply("copysign", y)


def _cosine_of_arcsine(x: Node) -> Node:
    return ((1 - x) * (1 + x)).apply("sqrt")


def _sinusoid(name: str, x: Node, quarter_turns: int) -> Node:
    """sin(x + quarter_turns pi / 2). The C library's function of this name takes huge angles."""
    k, r = _reduced(x, _HALF_PI)
    square = r * r
    sine = r * polynomial(square, [(-1) ** i / math.factorial(2 * i + 1) for i in range(9)])
    sine = x.apply("eq", 0).select(x, sine)
    cosine = polynomial(square, [(-1) ** i / math.factorial(2 * i) for i in range(9)])
    quadrant = k + quarter_turns
    value = (quadrant & 1).apply("ne", 0).select(cosine, sine)
    value = (quadrant & 2).apply("ne", 0).select(-value, value)
    return _or_by_c(value, abs(x) > _LARGEST_ANGLE, name, x)


def _or_by_c(value: Node, is_hard: Node, name: str, *args: Node) -> Node:
    """The value, but the C library's in the hard lanes. That is called only if there are any."""
    graph, key = value.scope.graph, (name, *args)
    if key not in graph.memo or not graph.is_open(graph.memo[key].scope):
        outer = graph.placement([x.scope for x in (value, is_hard, *args)])
        with graph.inside(outer), graph.branch(is_hard) as scope:
            accurate = is_hard.select(_call(name, *args), value)
        graph.memo[key] = graph.result(scope, value, accurate)
    return graph.memo[key]


_AS_ARITHMETIC: dict[str, Callable[..., Node]] = {
    "exp": _exp,
    "expm1": _expm1,
    "pow": _pow,
    "tanh": _tanh,
    "log": _log,
    "log1p": _log1p,
    "atan2": _atan2,
    "atan": lambda x: _atan2(x, x.scope.graph.constant(1, DOUBLE)),
    "asin": lambda x: _atan2(x, _cosine_of_arcsine(x)),
    "acos": lambda x: _atan2(_cosine_of_arcsine(x), x),
    "sin": lambda x: _sinusoid("sin", x, 0),
    "cos": lambda x: _sinusoid("cos", x, 1),
    "tan": lambda x: _sinusoid("sin", x, 0) / _sinusoid("cos", x, 1),
}
_IN_NUMPY = {name: getattr(np, name) for name in _AS_ARITHMETIC}
