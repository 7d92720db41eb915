"""The interior point method as an optimiser."""

from contextlib import closing

from fecontrol.optimization.interior_point.crossover import crossover
from fecontrol.optimization.interior_point.method import InteriorPoint
from fecontrol.optimization.optimizer import Optimizer
from fecontrol.optimization.run import Outcome, Run, Start
from fecontrol.system.discretization import Discretization
from fecontrol.system.system import System


class InteriorPointOptimizer(Optimizer):
    """For any problem. Its steps are dearer than those of a projection, so the other methods go first."""

    name = "interior point"
    keyword = "interior-point"
    default_tolerance = 1e-8
    kkt_solvers = ("reduced", "block", "direct")

    @staticmethod
    def obstacle(discretization: Discretization) -> str | None:
        return None

    def solve(self, system: System, start: Start, run: Run) -> Outcome:
        with closing(InteriorPoint(start.origin, system.terms(), run, self.options.kkt)) as method:
            outcome = method.solve(start.guess, system.formula)
            # A derivative's bound is met at isolated nodes, which only an exact active set tells apart.
            if system.equation.stationary.has_nodal_derivative:
                return crossover(method, outcome)
            return outcome
