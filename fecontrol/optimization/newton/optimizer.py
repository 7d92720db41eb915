"""Semismooth Newton as an optimiser."""

from contextlib import closing

import numpy as np

from fecontrol.optimization.descent.loop import Descent
from fecontrol.optimization.descent.proposals import Proposals
from fecontrol.optimization.newton.models import NewtonModels
from fecontrol.optimization.newton.nested import NestedSteps
from fecontrol.optimization.newton.quadratic import minimize_quadratic
from fecontrol.optimization.optimizer import Optimizer, projection_obstacle
from fecontrol.optimization.run import Outcome, Run, Start
from fecontrol.optimization.steps.choice import Steps
from fecontrol.optimization.steps.costs import direct_cost
from fecontrol.optimization.trust_region.method import TrustRegion
from fecontrol.system.discretization import Discretization
from fecontrol.system.system import System


class NewtonOptimizer(Optimizer):
    """For a control that is a projection of -gradient / l2. Where its models do not help, a trust region takes over."""

    name = "semismooth Newton"
    keyword = "newton"
    needs_coefficients = False
    kkt_solvers = ("reduced", "block", "direct")

    @staticmethod
    def obstacle(discretization: Discretization) -> str | None:
        for slot in discretization.slots:
            if not slot.settings.l2:
                return f"it needs a positive {slot.key}.l2"
        return projection_obstacle(discretization)

    @staticmethod
    def preferred(discretization: Discretization) -> bool:
        """A barrier keeps a design grey for longer, and so finds a better local optimum."""
        system = discretization.system()
        return not (system.penalized_design and np.isfinite(direct_cost(system)))

    def solve(self, system: System, start: Start, run: Run) -> Outcome:
        nested = system.quadratic and self.options.kkt == "automatic"
        with closing(NestedSteps(system, run) if nested else Steps(system, self.options.kkt, run)) as steps:
            outcome = minimize_quadratic(start, steps, run) if system.quadratic else None
            if outcome is not None:
                return outcome
            proposals = Proposals(steps, run.tolerance)
            return Descent(system, [NewtonModels(proposals), TrustRegion(proposals)], run).minimize(start)
