"""The trust-region method as an optimiser."""

from contextlib import closing

import numpy as np

from fecontrol.optimization.descent.loop import Descent
from fecontrol.optimization.descent.proposals import Proposals
from fecontrol.optimization.optimizer import Optimizer, projection_obstacle
from fecontrol.optimization.run import Outcome, Run, Start
from fecontrol.optimization.steps.choice import Steps
from fecontrol.optimization.steps.costs import direct_cost
from fecontrol.optimization.trust_region.method import TrustRegion
from fecontrol.system.discretization import Discretization
from fecontrol.system.system import System

# PETSc's TAO was tried in its place. It knows pointwise bounds alone, and so neither an L1 cost, bounds on the integral
# nor a variational control. On a fit of eight conductivities, its bqnls and bntr took 39 and 15 iterations to our 7.


class TrustRegionOptimizer(Optimizer):
    """For a control with any of the costs and bounds that a projection can express, or with none."""

    name = "trust region"
    keyword = "trust-region"
    default_tolerance = 1e-8
    needs_coefficients = False
    kkt_solvers = ("reduced", "block", "direct")

    @staticmethod
    def obstacle(discretization: Discretization) -> str | None:
        return projection_obstacle(discretization)

    @staticmethod
    def preferred(discretization: Discretization) -> bool:
        """Without a cost, a field jumps between its bounds. That suits a barrier, if its factors are affordable."""
        costless = [slot.settings for slot in discretization.slots if not slot.settings.l2]
        if all(settings.has_amplitudes or settings.h1 for settings in costless or [discretization.slots[0].settings]):
            return True
        system = discretization.system()
        return not system.quadratic and np.isinf(direct_cost(system))

    def solve(self, system: System, start: Start, run: Run) -> Outcome:
        with closing(Steps(system, self.options.kkt, run)) as steps:
            outcome = Descent(system, [TrustRegion(Proposals(steps, run.tolerance))], run).minimize(start)
        if not system.control.l2:
            # Every problem without a quadratic cost reports these. The control is admissible in each step.
            outcome.constraints = {"violation": 0.0, "complementarity": outcome.optimality}
        return outcome
