"""Morozov's discrepancy principle: the cost is as large as lets the fit come within the noise of the readings.

The misfit rises with the factor of the cost, from that of the best fit to that without any control. The search widens
its range until the noise lies inside, and then runs Brent's method on the logarithms.
"""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from fecontrol.errors import ConvergenceError

ACCURACY = 1e-3
"""The share of the noise by which the misfit may miss it."""
WIDENING = 30.0
"""The factor by which the range grows."""
MOST_WIDENINGS = 20
"""They span thirty powers of ten, which any choice of units lies within."""
MOST_STEPS = 40


def meeting(noise: float, known: dict[float, float], deviation: Callable[[float], float]) -> float:
    """The factor at which the `deviation` of the fit is the `noise`. That of some factors is already `known`."""

    def excess(factor: float) -> float:
        if factor not in known:
            known[factor] = deviation(factor)
        miss = known[factor] / noise - 1
        return 0.0 if abs(miss) <= ACCURACY else float(np.log(max(1 + miss, np.finfo(float).tiny)))

    for _ in range(MOST_WIDENINGS):
        factors = sorted(known)
        above = [factor for factor in factors if excess(factor) >= 0]
        if above and not excess(above[0]):
            return above[0]
        if above and above[0] > factors[0]:
            return _between(factors[factors.index(above[0]) - 1], above[0], excess)
        if _has_settled([known[factor] for factor in (factors[::-1] if above else factors)]):
            break
        excess(factors[0] / WIDENING if above else factors[-1] * WIDENING)
    if min(known.values()) > noise:
        finding = f"the best fit misses the readings by {min(known.values()):.4g}, so the noise or the model is wrong"
    else:
        finding = f"even the largest cost misses by only {max(known.values()):.4g}, so the readings need no control"
    raise ConvergenceError(f"no cost meets the noise {noise:g}: {finding}")


def _has_settled(deviations: list[float]) -> bool:
    """Whether they have changed, and have then stopped changing. At first they may lie on the opposite plateau."""
    changes = [not np.isclose(deviation, deviations[-1], rtol=ACCURACY, atol=0) for deviation in deviations]
    return any(changes) and not changes[-2]


def _between(lower: float, upper: float, excess: Callable[[float], float]) -> float:
    def factor(share: float) -> float:
        """The ends are the very numbers that are known."""
        return {0.0: lower, 1.0: upper}.get(share, lower * (upper / lower) ** share)

    share = scipy.optimize.brentq(lambda share: excess(factor(share)), 0, 1, xtol=1e-9, maxiter=MOST_STEPS, disp=False)
    if excess(factor(share)):
        raise ConvergenceError(f"no cost meets the noise, since the misfit jumps across it at {factor(share):.6g}")
    return factor(share)
