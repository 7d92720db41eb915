"""Checks of an equation that need its state and its controls, made at the start of a solve and on its result."""

import numpy as np

from fecontrol.equations.discrete import StateEquation
from fecontrol.equations.replaced import WithReplacedRows
from fecontrol.equations.storage import Storage
from fecontrol.errors import InputError
from fecontrol.linalg.components import scrambled
from fecontrol.mesh.parts import interior, warn
from fecontrol.parallel import Array, largest

LARGE_PECLET = 2
"""From a cell Péclet number of one on, a state can oscillate at a layer. From this one on, it plainly does."""
UNSEEN = 1e-9
"""An equation that leaves a constant free responds to it by less than this share of its terms."""
BALANCED = 1e-7
"""The sum of the rows of such a constant's component may be this share of their terms."""
ENTHALPY_ERROR = 1e-4
"""The relative error of the stored heat from which a warning is due."""


def review_start(equation: StateEquation, states: Array, controls: Array) -> None:
    """Refuse a start at which the equation is not what it was declared to be, and warn of a coarse mesh."""
    complaint = equation.unphysical(states, controls)
    if complaint is not None:
        raise InputError(f"{complaint} at the start; give each control in it a start, or the equation a guess")
    if equation.free_constant is not None:
        mode = equation.assembler.steady(equation.free_constant.mode)
        norms = equation.components.norms
        response = _plain(equation, states, controls, mode)
        if np.any(norms(response) > UNSEEN * norms(_plain(equation, states, controls, scrambled(mode)))):
            raise InputError(
                "equation.null_space: the equation changes when a constant is added to this component; "
                "a boundary condition, a reaction or the mass already determines it"
            )
    _warn_of_advection(equation, states, controls)


def review_result(equation: StateEquation, states: Array, controls: Array) -> str | None:
    """Why a state that solves the discrete equation is no solution of the user's, or None if it is one."""
    complaint = equation.unphysical(states, controls)
    if complaint is not None:
        return f"{complaint} at the result; bound the controls so that it stays positive"
    constant = equation.free_constant
    if constant is not None:
        norm = equation.assembler.inner
        # The sum of the component's rows holds the data alone, and none of what the solver has left.
        miss = constant.spread.apply(equation.balance(states, controls), transpose=True)
        terms = _plain(equation, states, controls, scrambled(states)) * constant.mode
        if norm(miss, miss) > BALANCED**2 * norm(terms, terms):
            return (
                "the state equation has no solution for these data and this control: with its null space, "
                "the sources and the flows through the boundary must add up to zero"
            )
    _warn_of_enthalpy(equation, states, controls)
    return None


def _plain(equation: StateEquation, states: Array, controls: Array, change: Array) -> Array:
    """The response of the residual to a `change` of the state, before any row is replaced."""
    jacobian = equation.jacobian(states, controls)
    assert isinstance(jacobian, WithReplacedRows)
    return jacobian.plain.apply(change) * equation.free * ~equation.driven


def _warn_of_advection(equation: StateEquation, states: Array, controls: Array) -> None:
    assembler = equation.assembler
    if equation.form.peclet is None:
        return
    rows = assembler.samples(equation.form.peclet, interior(assembler.mesh), values=equation.values(states, controls))
    peclet = largest(assembler.comm, [row.max(initial=0.0) for row in rows])
    if peclet > LARGE_PECLET:
        method = "use the lagrange method with" if equation.stationary.mixed else "set"
        warn(
            assembler.mesh,
            f"equation.advection: the cell Péclet number reaches {peclet:.3g}, so the state may oscillate; "
            f"refine the mesh, or {method} stabilization = 'supg'",
        )


def _warn_of_enthalpy(equation: StateEquation, states: Array, controls: Array) -> None:
    form = equation.form
    if equation.storage is None or form.finer_gains is None:
        return
    finer_storage = Storage(form.finer_gains, equation.function, equation.control, equation.assembler)
    rate = equation.storage.inertia(controls).rate(states)
    finer = finer_storage.inertia(controls).rate(states)
    weights = equation.assembler.scheme.weights
    error, size = equation.assembler.comm.allreduce(weights @ np.abs([finer - rate, finer]).sum(axis=2).T)
    if error > ENTHALPY_ERROR * size:
        warn(
            equation.assembler.mesh,
            f"equation.capacity: changes so sharply within a step that the stored heat is off by about "
            f"{error / size:.1e}; take shorter steps, or write it in polynomial pieces, which are integrated exactly",
        )
