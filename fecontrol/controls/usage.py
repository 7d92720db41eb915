"""How the forms use a control, which decides the places and the spaces that it can have."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import ufl

from fecontrol.errors import InputError
from fecontrol.fem.forms import Form
from fecontrol.fem.measures import support, within_interface
from fecontrol.fem.symbolic import Expression, depends, derivative_order
from fecontrol.mesh.parts import Part


@dataclass(frozen=True)
class Usage:
    """What the forms need of the control.

    Attributes:
        order: That of the highest derivative.
        with_jumps: Each form that takes one also has the control on interior facets, as a discontinuous one needs.
        at_nodes: A Dirichlet condition takes its values at the nodes.
    """

    order: int
    with_jumps: bool
    at_nodes: bool

    @classmethod
    def find(cls, forms: Sequence[Form], nodal_forms: Sequence[Form], control: Expression) -> "Usage":
        """The `nodal_forms` are those of the `forms` that give Dirichlet values."""
        highest = 0
        with_jumps = True
        for form in forms:
            integrals = holding([form], control)
            order = max((derivative_order(integral.integrand(), control) for integral in integrals), default=0)
            highest = max(highest, order)
            if order and not any(integral.integral_type() == "interior_facet" for integral in integrals):
                with_jumps = False
        return cls(highest, with_jumps, bool(holding(nodal_forms, control)))


def holding(forms: Sequence[Form], control: Expression) -> list[ufl.Integral]:
    """The integrals that depend on the control."""
    present = [form for form in forms if form is not None and depends(form, control)]
    return [integral for form in present for integral in form.integrals() if depends(integral, control)]


def facets_of(integrals: Sequence[ufl.Integral], part: Part) -> Part | None:
    """The facets that these `integrals` cover in the mesh of a `part`, or None unless all are taken over facets."""
    places = [support(integral, part.mesh) for integral in integrals]
    facets = [place for place in places if place is not None and place.on_boundary]
    return reduce(Part.__or__, facets) if facets and len(facets) == len(places) else None


def require_used_in_place(
    of_equation: Sequence[ufl.Integral], of_objective: Sequence[ufl.Integral], part: Part, uniform: bool
) -> None:
    """Refuse integrals that use a control on facets inside the domain, or one on a region on the boundary alone.

    A `uniform` control has the same value on the boundary as inside.
    """
    if not part.on_boundary:
        if {integral.integral_type() for integral in of_equation} == {"exterior_facet"} and not uniform:
            raise InputError("control.on: the equation uses the control on the boundary alone; name that boundary")
        return
    for owner, integrals in ("equation", of_equation), ("objective", of_objective):
        for integral in integrals:
            place = support(integral, part.mesh)
            if (place is None or not place.on_boundary) and not (part.embedded and within_interface(integral, part)):
                measure = "dS on these facets alone" if part.embedded else "ds"
                raise InputError(
                    f"control.on: is {'an interface' if part.embedded else 'a boundary'}, but the {owner} uses the "
                    f"control inside the domain; integrate its terms with {measure}"
                )
