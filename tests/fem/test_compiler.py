"""The compiler's options keep what the solvers rely on, and machines that share a cache do not share kernels."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import WORLD, box

from fecontrol.fem import compiler, jit
from fecontrol.fem.symbolic import with_branches

pytestmark = pytest.mark.one_rank
MESH = box("quadrilateral", 2)
X = ufl.SpatialCoordinate(MESH)


def test_kernels_keep_nan_infinity_and_their_digits():
    first, second = (dolfinx.fem.Constant(MESH, 0.0) for _ in range(2))
    integrand = with_branches(ufl.max_value(first * ufl.sin(np.pi * X[0]), second))
    kernel = jit.form(integrand * ufl.dx(degree=20), WORLD)
    for first.value, second.value, expected in [
        (1.0, -np.inf, 2 / np.pi),
        (1.0, np.nan, 2 / np.pi),
        (np.nan, 3.0, 3.0),
        (np.nan, np.nan, np.nan),
        (np.inf, 0.0, np.inf),
    ]:
        assert dolfinx.fem.assemble_scalar(kernel) == pytest.approx(expected, rel=1e-14, nan_ok=True)


def test_another_processor_has_another_key(monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    keys = set()
    for features in set(), {"avx2"}:
        monkeypatch.setattr(compiler, "_processor_features", features.copy)
        options = compiler.options_for_integrals()
        assert ("-mavx2" in options["cffi_extra_compile_args"]) == bool(features)
        keys.add(jit._key(X[0] * ufl.dx, options))
    assert len(keys) == 2


def test_options_that_the_user_has_configured_are_kept(monkeypatch):
    configured = dolfinx.jit.get_options({"cffi_extra_compile_args": ["-O0"]})
    monkeypatch.setattr(dolfinx.jit, "get_options", lambda: configured)
    assert compiler.options_for_integrals() == {}
