"""Builds the kernels.

ORTHANTSK_CHECKED=1 turns bounds checks on. On Windows, ORTHANTSK_CLANG_CL names a clang-cl to
compile the vectorised loops with, since MSVC can build only the portable ones.
"""

import multiprocessing
import os
import subprocess
import sys
import sysconfig
from importlib import resources
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = Path("orthantsk/_kernels")
SHARED = "orthantsk._kernels.views"
CHECKED = os.environ.get("ORTHANTSK_CHECKED") == "1"
CLANG_CL = os.environ.get("ORTHANTSK_CLANG_CL")
# These let loops with sqrt and selections vectorise, and keep IEEE arithmetic.
VECTOR_FLAGS = ["-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
FAST_FLAGS = ["-O3", "-ffp-contract=fast"]


def compiler_flags(vectorised):
    if sys.platform == "win32":
        return ["/O2", "/std:c11"]
    flags = [*VECTOR_FLAGS, "-g" if CHECKED else "-g0"]
    if CHECKED or not vectorised:
        return [*flags, "-O1" if CHECKED else "-O2"]
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC") or ""
    if "gcc" in compiler and sys.platform == "linux":  # interleave the polynomials' long chains
        flags += ["-funroll-loops", "-fschedule-insns", "-fsched-pressure"]
    return [*flags, *FAST_FLAGS]


def extension(source):
    vectorised = source.stem == "dispatch"
    loops = sorted(KERNELS.glob("c/*.c")) if vectorised else []
    return Extension(
        f"orthantsk._kernels.{source.stem}",
        [path.as_posix() for path in [source, *loops]],
        include_dirs=[(KERNELS / "c").as_posix()],
        depends=[path.as_posix() for path in sorted(KERNELS.glob("c/*.h"))],
        extra_compile_args=compiler_flags(vectorised),
    )


class BuildWithClangLoops(build_ext):
    """Compiles the plain C files with clang-cl, and leaves the rest to the usual compiler."""

    def build_extension(self, module):
        flags = [f"/clang:{flag}" for flag in [*VECTOR_FLAGS, *FAST_FLAGS]]
        for source in [name for name in module.sources if Path(name).parent == KERNELS / "c"]:
            target = Path(self.build_temp, Path(source).stem + ".obj")
            target.parent.mkdir(parents=True, exist_ok=True)
            command = [CLANG_CL, "/c", "/O2", "/MD", *flags, f"/Fo{target}", source]
            subprocess.run(command, check=True)
            module.sources.remove(source)
            module.extra_objects.append(str(target))
        super().build_extension(module)


def shared_module():
    """Cython's code for memoryviews, which would otherwise be compiled into every kernel."""
    source = (KERNELS / "views.c").as_posix()
    return Extension(SHARED, [source], extra_compile_args=compiler_flags(False))


def blas_integer_folder():
    """Declare the integer that SciPy's BLAS takes. From 1.18 on, it may have 64 bits."""
    declarations = (resources.files("scipy") / "linalg/cython_blas.pxd").read_text()
    line = "ctypedef int blas_int\n"
    if "blas_int" in declarations:
        line = "from scipy.linalg.cython_blas cimport blas_int\n"
    path = Path("build/include/blas_integer.pxd")
    if not path.exists() or path.read_text() != line:  # a newer file would rebuild the kernels
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(line)
    return path.parent.as_posix()


setup(
    ext_modules=cythonize(
        [*map(extension, sorted(KERNELS.glob("*.pyx"))), shared_module()],
        include_path=[".", blas_integer_folder()],
        shared_utility_qualified_name=SHARED,
        build_dir="build/checked" if CHECKED else "build/cython",
        # Elsewhere the workers are not forked, and would run this file again.
        nthreads=os.cpu_count() if multiprocessing.get_start_method() == "fork" else 0,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "show_performance_hints": False,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
            "freethreading_compatible": True,
        },
    ),
    cmdclass={"build_ext": BuildWithClangLoops} if CLANG_CL else {},
    options={"build_ext": {"parallel": os.cpu_count()}},
)
