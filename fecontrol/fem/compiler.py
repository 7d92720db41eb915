"""The C compiler's options for the kernels.

Vector instructions are named one by one, never as "native". The options are part of a kernel's key in the cache, so
machines that share a cache never load what they cannot run.
"""

import platform
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import dolfinx

OPTIMIZATION = ("-O3", "-g0", "-fno-math-errno", "-ffp-contract=off")
REORDERING = ("-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math")
"""These let the sum over the quadrature points run in vectors. Unlike -ffast-math, they keep NaN and infinity."""
VECTOR_FUNCTIONS = "-D__FAST_MATH__"
"""With this, GNU's C library declares its vector versions of sin, exp and the like, good to four roundings."""
INSTRUCTIONS = ("avx2", "avx512f", "avx512vl")
"""Those that are used if the processor has them."""
DOLFINX_DEFAULT = ["-O2", "-g0"]


def options_for_integrals() -> dict[str, Any]:
    """DOLFINx's JIT options that differ from its own. Compiler options that the user has configured are kept."""
    given = dolfinx.jit.get_options()
    if sys.platform != "linux" or given["cffi_extra_compile_args"] != DOLFINX_DEFAULT or given["cffi_libraries"]:
        return {}
    flags = [*OPTIMIZATION, *REORDERING]
    if platform.machine() == "x86_64":
        flags += [VECTOR_FUNCTIONS, *(f"-m{name}" for name in INSTRUCTIONS if name in _processor_features())]
    return {"cffi_extra_compile_args": flags, "cffi_libraries": ["m"]}


@cache
def _processor_features() -> frozenset[str]:
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith("flags"):
                return frozenset(line.split())
    return frozenset()
