"""The special functions that the C library lacks. They work in float64."""

import math

from kfjax._compiler.elementary import DOUBLE, function, polynomial
from kfjax._compiler.graph import Node

# From the constant term up, for w below 6.25, below 16, and beyond.
_GILES = (
    (
        1.6536545626831027, 0.24015818242558962, -0.006033670871430149, -0.000740702534166267,
        0.00018673420803405714, -1.3882523362786469e-05, -1.3654692000834679e-06,
        4.2347877827932404e-07, -2.9070369957882005e-08, -4.112633980346984e-09,
        1.0512122733215323e-09, -5.415412054294628e-11, -1.2975133253453532e-11,
        2.6335093153082323e-12, -8.151934197605472e-14, -4.054566272975207e-14,
        6.637638134358324e-15, 2.0972767875968562e-17, -1.333171662854621e-16,
        1.1157877678025181e-17, 1.28584807152564e-18, -1.6850591381820166e-19,
        -3.64441206401782e-21,
    ),
    (
        3.0838856104922208, 1.0052589676941592, 0.005370914553590064, -0.003751208507569241,
        0.002491442096107851, -0.0016882755560235047, 0.0009532893797373805, -0.0003550375203628475,
        2.4031110387097894e-05, 6.828485145957318e-05, -4.7318229009055734e-05,
        1.2475304481671779e-05, 2.9234449089955446e-06, -4.013867526981546e-06,
        1.5027403968909828e-06, 1.8239629214389228e-08, -2.7517406297064545e-07,
        9.075656193888539e-08, 2.2137376921775787e-09,
    ),
    (
        4.849906401408584, 1.0103004648645344, -0.00013871931833623122, -0.00021503011930044477,
        7.599527703001776e-05, -1.968177810553167e-05, 4.526062597223154e-06, -9.9298272942317e-07,
        2.2900482228026655e-07, -6.771199775845234e-08, 2.914795345090108e-08,
        -1.496002662714924e-08, 7.61570120807834e-09, -3.789465440126737e-09,
        1.5076572693500548e-09, -2.555641816996525e-10, -2.7109920616438573e-11,
    ),
)  # fmt: skip
# B_2k / 2k, of the Bernoulli numbers.
_ASYMPTOTIC_DIGAMMA = 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12
_DIGAMMA_SHIFT = 10


def erf_inv(argument: Node) -> Node:
    """By the polynomials of Giles, "Approximating the erfinv function" (2011), as in XLA."""
    x = argument.astype(DOUBLE)
    w = -function("log", (1 - x) * (1 + x))
    root = w.apply("sqrt")
    central = polynomial(w - 3.125, _GILES[0])
    tail = (w < 16).select(polynomial(root - 3.25, _GILES[1]), polynomial(root - 5, _GILES[2]))
    ratio = abs(x).apply("eq", 1).select(math.inf, (w < 6.25).select(central, tail))
    return (ratio * x).astype(argument.dtype)


def digamma(argument: Node) -> Node:
    """By reflection, recurrence and the asymptotic series. It is NaN at the negative poles.

    See section 6.3 of Abramowitz and Stegun, "Handbook of Mathematical Functions".
    """
    x = argument.astype(DOUBLE)
    is_reflected = x < 0.5
    z = is_reflected.select(1 - x, x)
    shifted = z + _DIGAMMA_SHIFT
    inverse_square = 1 / (shifted * shifted)
    series = inverse_square * polynomial(inverse_square, _ASYMPTOTIC_DIGAMMA)
    total = function("log", shifted) - 0.5 / shifted - series
    for k in reversed(range(_DIGAMMA_SHIFT)):
        total = total - 1 / (z + k)
    fraction = x - x.apply("rint")
    reflected = total - math.pi / function("tan", math.pi * fraction)
    at_pole = (x < 0).select(math.nan, -1 / x)
    reflected = fraction.apply("eq", 0).select(at_pole, reflected)
    return is_reflected.select(reflected, total).astype(argument.dtype)
