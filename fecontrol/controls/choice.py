"""Pick the space of a control, and build the discrete control on it."""

import basix.ufl
import dolfinx
import numpy as np

from fecontrol.controls.actuators import Actuators, PointSources
from fecontrol.controls.consistent import SmoothControl
from fecontrol.controls.control import CONTINUOUS, Control
from fecontrol.controls.linear import LinearControl
from fecontrol.controls.nodal import NodalControl
from fecontrol.controls.port import Port
from fecontrol.controls.projection import Definition
from fecontrol.controls.usage import Usage
from fecontrol.equations.base import StationaryEquation
from fecontrol.errors import InputError
from fecontrol.fem import jit
from fecontrol.mesh.parts import Part, marks
from fecontrol.time.assembly import Assembler

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}


def space_name(settings: Control, equation: StationaryEquation, part: Part, port: Port | None, usage: Usage) -> str:
    """The control's space, with the default filled in. Refuses the combinations that have no meaning."""
    wish = settings.space
    if (usage.order or settings.h1) and not settings.has_amplitudes:
        _require_differentiable(settings, equation, part, usage)
    if equation.defines_control:
        own_space = wish in ("constant", "quadratic") or settings.tv or settings.has_amplitudes
        own_place = settings.weight is not None or not part.whole or part.on_boundary
        if own_space or own_place:
            raise InputError(
                "control: with the hermite method u is -y'' - f, so constant, tv, actuators, weight and on do not "
                "apply, nor do quadratic, scalar and points"
            )
        return "linear"
    if settings.has_amplitudes:
        return wish or ("points" if settings.actuators is None else "actuators")
    if usage.at_nodes and part.dimension:
        if settings.tv or wish not in (None, *CONTINUOUS):
            raise InputError(
                "control.space: a control in a dirichlet value is imposed at the nodes, so it needs values there; "
                "choose 'linear', 'quadratic' or 'scalar'"
            )
        return wish or "linear"
    if settings.h1:
        return wish or "linear"
    if settings.tv:
        _require_variation(settings, equation, part)
        return "constant"
    if wish == "variational" and not settings.l2:
        raise InputError("control.l2: must be positive for a variational control, which is a projection of -z / l2")
    if wish == "variational" and port is None:
        raise InputError(
            "control.space: a variational control must enter the equation as a load, under one kind of boundary "
            "condition, and the objective through its costs alone; choose 'constant' or 'linear'"
        )
    return wish or ("variational" if port is not None and settings.l2 and not settings.couples_steps else "constant")


def nodal_control(
    name: str,
    definition: Definition,
    equation: StationaryEquation,
    part: Part,
    usage: Usage,
    timed: Assembler,
    quadrature_degree: int,
) -> NodalControl:
    """The control of a named space. For "variational" its coefficients are the values at the points of a rule."""
    settings = definition.settings
    assembler = own_assembler(settings, timed)
    if name == "points":
        return PointSources(definition, part, assembler, equation.primary_path)
    if settings.has_amplitudes:
        return Actuators(definition, part, assembler, timed, equation.degree)
    mesh = assembler.mesh
    shape = settings.shape or None
    if not part.dimension:
        # The control acts at the ends of an interval.
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, shape))
        return NodalControl(definition, part, assembler, space)

    smooth = name == "quadratic" or (name == "linear" and bool(settings.h1 or settings.rate_l2))
    jumps = equation.mixed and usage.with_jumps and not settings.h1
    continuous = name == "quadratic" or (name == "linear" and not jumps)
    if part.on_boundary and not continuous:
        mesh = _facet_mesh(part, assembler)
    if name == "variational":
        # Basix names the element by its printed points.
        with jit.exact_printing():
            element = basix.ufl.quadrature_element(mesh.basix_cell(), settings.shape, degree=quadrature_degree)
    else:
        element = basix.ufl.element("Lagrange" if continuous else "DG", mesh.basix_cell(), DEGREES[name], shape=shape)
    kind = LinearControl if name == "linear" else NodalControl
    return (SmoothControl if smooth else kind)(definition, part, assembler, dolfinx.fem.functionspace(mesh, element))


def own_assembler(settings: Control, timed: Assembler) -> Assembler:
    """That of a control's rows. A steady control has a single one."""
    return timed.timeless if settings.steady and timed.clock.times is not None else timed


def _facet_mesh(part: Part, assembler: Assembler) -> dolfinx.mesh.Mesh:
    facets = part.entities
    if part.embedded:
        # The cells on both sides integrate over a facet, and another rank may own it.
        facets = np.flatnonzero(marks(part.mesh, part.dimension, facets)).astype(np.int32)
    mesh, facet_map = dolfinx.mesh.create_submesh(part.mesh, part.dimension, facets)[:2]
    assembler.spatial.entity_maps.append(facet_map)
    return mesh


def _require_variation(settings: Control, equation: StationaryEquation, part: Part) -> None:
    if part.on_boundary:
        raise InputError("control.tv: needs a control on a region, not on a boundary")
    if equation.mesh.geometry.dim != equation.mesh.topology.dim:
        raise InputError("control.tv: is not available on a surface or a curve in space")
    if settings.space == "variational" and not (equation.mixed and equation.degree == 0):
        raise InputError(
            "control.tv: needs space = 'constant', which a variational control is only with mixed degree 0"
        )


def _require_differentiable(settings: Control, equation: StationaryEquation, part: Part, usage: Usage) -> None:
    taker = "a form" if usage.order else "h1"
    if usage.order > 1:
        reason = "no space has the second derivatives that a form takes"
    elif equation.defines_control:
        reason = f"with the hermite method u jumps between cells, so {taker} cannot take its derivative"
    elif not part.dimension:
        reason = f"a control at the ends of an interval has no derivative for {taker} to take"
    elif settings.tv:
        reason = "tv needs a cellwise constant control, but a form takes its derivative, which would be zero"
    elif settings.space not in CONTINUOUS and not settings.h1:
        reason = "a form takes a derivative of the control, which only a continuous one has; choose 'linear'"
    else:
        return
    raise InputError(f"control.space: {reason}")
