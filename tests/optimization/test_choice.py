"""An optimiser that the package does not know needs only its place in the list."""

import pytest
from support import box

import fecontrol as fc
from fecontrol.optimization import choice
from fecontrol.optimization.optimizer import Optimizer
from fecontrol.optimization.run import Outcome
from fecontrol.system.model import Model
from fecontrol.system.residuals import Conditions


class FixedPoint(Optimizer):
    """u <- P(-gradient / l2), which contracts for a large cost."""

    name = "fixed point"
    keyword = "fixed-point"
    needs_coefficients = False

    @staticmethod
    def obstacle(discretization):
        return None if discretization.slots[0].settings.l2 >= 1 else "it needs a large cost"

    def solve(self, system, start, run):
        point = system.control.project(system.control.zeros())
        while True:
            model = Model(system, system.equation.solve(point.coefficients, start.origin.states), point.coefficients)
            optimality = Conditions(model, run.tolerance).at_base(point).optimality
            objective = system.objective.value(model.states, point.coefficients) + system.control.cost(point)
            run.record(objective, optimality, 1.0, self.name)
            if optimality <= run.tolerance:
                return Outcome(model.states, model.adjoints, point, optimality, failure=None)
            point = system.control.project(-model.reduced_gradient / system.control.l2)


def test_a_new_optimiser(monkeypatch):
    problem = fc.Problem(fc.Elliptic(box("interval", 8)), fc.Tracking(state=10), fc.Control(l2=1, upper=1))
    expected = problem.solve().objective
    monkeypatch.setattr(choice, "OPTIMIZERS", (FixedPoint, *choice.OPTIMIZERS))
    solution = problem.solve()
    assert solution.history[-1]["method"] == "fixed point"
    assert solution.objective == pytest.approx(expected, rel=1e-10)
    problem.control.l2 = 1e-3
    assert problem.solve().history[-1]["method"] == "reduced CG"
    with pytest.raises(fc.InputError, match=r"'fixed-point' does not apply: it needs a large cost; .* 'newton'"):
        problem.solve(method="fixed-point")
