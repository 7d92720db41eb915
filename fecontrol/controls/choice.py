"""Pick the discrete control for a problem, and put it into the forms."""

import basix.ufl
import dolfinx

from fecontrol.controls.actuators import Actuators
from fecontrol.controls.control import Control
from fecontrol.controls.nodal import LinearControl, NodalControl
from fecontrol.controls.variational import Port
from fecontrol.equations.base import StationaryEquation
from fecontrol.equations.hermite import Hermite
from fecontrol.errors import InputError
from fecontrol.fem.assembly import Assembler
from fecontrol.fem.parts import Part


def space_name(settings: Control, equation: StationaryEquation, part: Part, port: Port | None) -> str:
    """The control's space, with the default filled in. Refuses the combinations that have no meaning."""
    wish = settings.space
    if isinstance(equation, Hermite):
        if (
            wish == "constant"
            or settings.tv
            or settings.actuators
            or settings.weight is not None
            or not part.whole
            or part.on_boundary
        ):
            raise InputError(
                "control: with the hermite method u is -y'' - f, so constant, tv, actuators, weight and on do not apply"
            )
        return "linear"
    if settings.actuators is not None:
        return "actuators"
    if settings.tv:
        if part.on_boundary:
            raise InputError("control.tv: needs a control on a region, not on a boundary")
        if wish == "variational" and not (equation.mixed and equation.degree == 0):
            raise InputError(
                "control.tv: needs space = 'constant', which a variational control is only with mixed degree 0"
            )
        return "constant"
    if wish == "variational" and not settings.l2:
        raise InputError("control.l2: must be positive for a variational control, which is a projection of -z / l2")
    if wish == "variational" and port is None:
        raise InputError(
            "control.space: a variational control must enter the equation as a load, under one kind of boundary "
            "condition, and the objective through its costs alone; choose 'constant' or 'linear'"
        )
    return wish or ("variational" if port is not None and settings.l2 else "constant")


def nodal_control(
    name: str, settings: Control, equation: StationaryEquation, part: Part, assembler: Assembler
) -> NodalControl:
    """The control of a named space. For "variational" its coefficients are the values at the quadrature points."""
    if name == "actuators":
        return Actuators(settings, part, assembler, equation.degree)
    mesh, shape = assembler.mesh, settings.shape or None
    if not part.dimension:  # the ends of an interval
        return NodalControl(settings, part, assembler, dolfinx.fem.functionspace(mesh, ("Lagrange", 1, shape)))
    continuous = name == "linear" and not equation.mixed
    if part.on_boundary and not continuous:
        mesh, facets = dolfinx.mesh.create_submesh(mesh, part.dimension, part.entities)[:2]
        assembler.entity_maps.append(facets)
    if name == "variational":
        element = basix.ufl.quadrature_element(mesh.basix_cell(), settings.shape, degree=assembler.quadrature.degree)
    else:
        element = basix.ufl.element(
            "Lagrange" if continuous else "DG", mesh.basix_cell(), int(name == "linear"), shape=shape
        )
    return (LinearControl if name == "linear" else NodalControl)(
        settings, part, assembler, dolfinx.fem.functionspace(mesh, element)
    )
