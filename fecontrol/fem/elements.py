"""Elements of the next degree."""

from typing import Any

import basix
import basix.ufl

RAISABLE = (
    basix.ElementFamily.P,
    basix.ElementFamily.RT,
    basix.ElementFamily.BDM,
    basix.ElementFamily.N1E,
    basix.ElementFamily.N2E,
)
"""The families that have every degree."""


def raised(element: Any) -> Any:
    """The same family with one more degree. Any other, such as an enriched one, gives way to Lagrange's."""
    if element.is_mixed:
        return basix.ufl.mixed_element([raised(part) for part in element.sub_elements])
    if element.is_real or element.has_custom_quadrature:
        return element
    if element.sub_elements:
        symmetry = element.is_symmetric or None
        return basix.ufl.blocked_element(raised(element.sub_elements[0]), element.reference_value_shape, symmetry)
    cell = element.cell_type
    if element.element_family in RAISABLE:
        return basix.ufl.element(element.element_family, cell, element.degree + 1, discontinuous=element.discontinuous)
    shape = element.reference_value_shape or None
    degree = element.embedded_superdegree + 1
    return basix.ufl.element("Lagrange", cell, degree, shape=shape, discontinuous=element.discontinuous)
