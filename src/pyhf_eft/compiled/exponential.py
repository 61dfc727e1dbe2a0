"""The exponential function of eight numbers at once.

LLVM would call the C library once for each lane, which takes four times as long. This is the usual
reduction of the argument, exp(x) = 2ⁿ exp(x − n ln 2), followed by a Taylor series (Cody and Waite,
*Software Manual for the Elementary Functions*, 1980). It is right to about one rounding error.
"""

from __future__ import annotations

import math

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import Lanes, maximum, minimum, power_of_two, rounded, spread

#: Beyond ± this, the result is 0 or infinite in double precision.
_MAX_ARGUMENT = 750.0
#: ln 2 as a sum of two parts. The first has so few bits that its product with n is exact.
_LN2_HIGH = 0.693145751953125
_LN2_LOW = 1.4286068203094173e-06
#: The factors of the series, from the highest power down. The reduced argument is at most ln 2 / 2,
#: where the next term would be 4·10⁻¹⁸.
_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


@compiled
def exp(x: Lanes) -> Lanes:
    """Return eˣ in each lane."""
    x = minimum(maximum(x, -_MAX_ARGUMENT), _MAX_ARGUMENT)
    n = rounded(x * (1 / (_LN2_HIGH + _LN2_LOW)))
    rest, total = (x - n * _LN2_HIGH) - n * _LN2_LOW, spread(0.0)
    for factor in _SERIES:
        total = total * rest + factor
    # 2ⁿ is applied in two halves, since it may be out of range where the result is not.
    half = rounded(0.5 * n)
    return total * power_of_two(half) * power_of_two(n - half)
