"""The jump method as an optimiser."""

from fecontrol.optimization.jumps.method import JumpMethod
from fecontrol.optimization.optimizer import Optimizer
from fecontrol.optimization.run import Outcome, Run, Start
from fecontrol.system.discretization import Discretization
from fecontrol.system.system import System


class JumpOptimizer(Optimizer):
    """For a convex quadratic problem on an interval, whose only nonsmooth term is the total variation."""

    name = "jump method"
    keyword = "jumps"

    @staticmethod
    def obstacle(discretization: Discretization) -> str | None:
        assembler = discretization.assembler
        slot = discretization.single
        on_interval = assembler.mesh.topology.dim == 1 and assembler.clock.times is None
        if slot is None or not (slot.settings.tv and slot.part.whole and on_interval):
            return "it needs control.tv on the whole of an interval, without time"
        if slot.settings.reference is not None:
            return "it cannot take control.reference"
        system = discretization.system(coefficients=True)
        if discretization.constrained or not system.control.affine:
            return "it cannot take bounds or control.l1"
        if not system.convex_quadratic:
            return "it needs a linear equation and a Tracking objective"
        return None

    def solve(self, system: System, start: Start, run: Run) -> Outcome:
        return JumpMethod(start.origin, run).solve(start.guess)
