"""g(a, b) = f(a + b) - f(a) - f(b), with f(x) = x ln x, in single precision, to a known error."""

import math

from .lanes import F32, I32, Lanes

# Minimax cubics: (m - 1) ln 2 - ln m on [1, 2] to 4.5e-4, and
# (1 + r) ln(1 + r) / r on [0, 1] to 1.2e-4.
_LOG_CORRECTION = [-0.1096913, 0.7291129, -1.4195002, 0.7996373]
_SMOOTH_PART = [0.0334217, -0.1431138, 0.4959864, 1.0001101]
# Their errors and rounding add to under 6e-4 min(a, b), and g is at least 2 ln 2 min(a, b).
RELATIVE_ERROR = 4.5e-4


def lanes_g(a: Lanes, b: Lanes) -> Lanes:
    """g = m ((1 + r) ln(1 + r) / r - ln r), with m the smaller count and r = m / larger.

    It is an underestimate where r is below 1e-38. The larger count must not be 0.
    """
    smaller = a.minimum(b)
    ratio = (smaller / a.maximum(b)).cast("fptrunc", F32)
    bits = ratio.cast("bitcast", I32)
    mantissa = ((bits & 0x7FFFFF) | 0x3F800000).cast("bitcast", F32)
    # A float's bits, read as an integer, are its logarithm to within the correction.
    correction = [*_LOG_CORRECTION[:-1], _LOG_CORRECTION[-1] + _SMOOTH_PART[-1] + 127 * math.log(2)]
    linear = bits.cast("sitofp", F32) * (-math.log(2) / 2**23) + correction[-1]
    smooth = ratio * ratio.polynomial(_SMOOTH_PART[:-1]) + linear
    factor = mantissa * mantissa.polynomial(correction[:-1]) + smooth
    return smaller * factor.cast("fpext", a.element)
