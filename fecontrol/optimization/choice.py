"""Pick the optimiser for a problem."""

import numpy as np

from fecontrol.errors import InputError, suggestion
from fecontrol.mesh.parts import warn
from fecontrol.optimization.interior_point.optimizer import InteriorPointOptimizer
from fecontrol.optimization.jumps.optimizer import JumpOptimizer
from fecontrol.optimization.newton.optimizer import NewtonOptimizer
from fecontrol.optimization.optimizer import Optimizer, SolverOptions
from fecontrol.optimization.steps.costs import direct_cost
from fecontrol.optimization.trust_region.optimizer import TrustRegionOptimizer
from fecontrol.system.discretization import Discretization
from fecontrol.system.system import System

OPTIMIZERS: tuple[type[Optimizer], ...] = (
    NewtonOptimizer,
    TrustRegionOptimizer,
    JumpOptimizer,
    InteriorPointOptimizer,
)
"""In the order of preference. The last one suits every problem."""


def choose_optimizer(discretization: Discretization, options: SolverOptions) -> Optimizer:
    if isinstance(options.method, str) and options.method == "automatic":
        kind = next(kind for kind in OPTIMIZERS if not kind.obstacle(discretization) and kind.preferred(discretization))
    else:
        kind = _named(options.method, discretization)
    if options.kkt not in ("automatic", *kind.kkt_solvers):
        # A sweep over problems may pass one `kkt` to all of them, so this is no error.
        warn(
            discretization.assembler.mesh,
            f"solver.kkt: '{options.kkt}' has no effect, since the method for this problem ({kind.name}) lacks it",
        )
    return kind(options)


def second_choice(first: Optimizer, system: System) -> Optimizer | None:
    """What to try after the `first` has stalled on this `system`, if anything.

    A barrier does not care how degenerate the active set is, which is what holds up the projections.
    """
    free_to_choose = first.options.method == "automatic" and first.options.kkt == "automatic"
    if (
        free_to_choose
        and isinstance(first, NewtonOptimizer | TrustRegionOptimizer)
        and np.isfinite(direct_cost(system))
    ):
        return InteriorPointOptimizer(first.options)
    return None


def _named(method: object, discretization: Discretization) -> type[Optimizer]:
    known = {kind.keyword: kind for kind in OPTIMIZERS}
    if not isinstance(method, str) or method not in known:
        raise InputError(f"solver.method: unknown method '{method}'; {suggestion(str(method), ['automatic', *known])}")
    reason = known[method].obstacle(discretization)
    if reason:
        others = ", ".join(f"'{name}'" for name, kind in known.items() if not kind.obstacle(discretization))
        raise InputError(f"solver.method: '{method}' does not apply: {reason}; this problem allows {others}")
    return known[method]
