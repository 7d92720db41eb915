"""Collect what a problem has asked for. Like the rest of a snapshot, it holds no system and no factorisation."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import dolfinx
import ufl

from fecontrol.data.fields import Field
from fecontrol.errors import InputError
from fecontrol.fem.symbolic import Expression, is_number
from fecontrol.mesh.parts import warn
from fecontrol.objectives.base import Target
from fecontrol.optimization.captured_control import CapturedControl
from fecontrol.optimization.run import Outcome
from fecontrol.parallel import anywhere
from fecontrol.results.brief import Brief, Comparison
from fecontrol.system.system import System
from fecontrol.time.assembly import Assembler, Values
from fecontrol.time.terminals import Refreshed, frozen, timed_terminals

LEAST_TARGET_DEGREE = 2
"""A target is shown more finely than a linear state, so that their difference is seen between the nodes."""


def briefing(system: System, outcome: Outcome, controls: Sequence[CapturedControl], degree: int) -> Callable[[], Brief]:
    """A function that returns the brief of an `outcome`, whose state has this `degree`."""
    assembler = system.assembler
    targets = system.integrals.targets
    values = system.equation.values(outcome.states, outcome.point.coefficients)
    fits = system.integrals.fits(outcome.states)
    checksums = [_checksum(target, assembler) for target in targets]

    def brief() -> Brief:
        comparisons = []
        for target, checksum in zip(targets, checksums, strict=True):
            if not _is_unchanged(target, checksum, assembler):
                warn(assembler.mesh, f"objective.{target.name}: is not shown, since its callable has changed")
            else:
                comparisons.append(_comparison(target, values, assembler, max(degree, LEAST_TARGET_DEGREE)))
        return Brief(
            comparisons=comparisons,
            fits=fits,
            bounds={control.name: control.bounds() for control in controls},
            approaches=outcome.approaches,
            places={control.name: control.place for control in controls if control.name and control.place},
            sources={control.name: control.points for control in controls if control.points is not None},
            centred=[control.name for control in controls if control.centred],
        )

    return cache(brief)


def _comparison(target: Target, values: Values, assembler: Assembler, degree: int) -> Comparison:
    part = target.part
    observed = ufl.as_ufl(1.0) if part.whole or part.on_boundary else part.indicator()
    if not is_number(target.weight):
        observed = ufl.conditional(target.weight > 0, observed, 0.0)
    elif not float(target.weight):
        observed = ufl.as_ufl(0.0)
    components = ufl.as_vector([_as_scalar(target.value), _as_scalar(target.variable - target.value), observed])
    field = Field(assembler, components, values, part, degree)
    final = target.name == "final_state"
    if final:
        assert assembler.scheme.times is not None
        field = replace(field, expression=frozen(components, assembler.scheme.times[-1]))
    return Comparison(target.name, field, final)


def _as_scalar(value: Expression) -> Expression:
    if value.ufl_shape == (1,):
        return value[0]
    return ufl.sqrt(ufl.inner(value, value)) if value.ufl_shape else value


def _is_unchanged(target: Target, checksum: int, assembler: Assembler) -> bool:
    try:
        return not anywhere(assembler.comm, _checksum(target, assembler) != checksum)
    except InputError:  # The callable fails by now.
        return False


def _checksum(target: Target, assembler: Assembler) -> int:
    """That of a target's callables in the middle of the span. To keep all their values would slow every solve."""
    checksum = 0
    for source in timed_terminals(target.value):
        if isinstance(source, Refreshed):
            sample = dolfinx.fem.Function(source.function_space)
            source.sample(float(assembler.scheme.centres[assembler.scheme.rows // 2]), sample)
            checksum = zlib.crc32(sample.x.array, checksum)
    return checksum
