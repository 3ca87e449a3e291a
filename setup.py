"""Builds the compiled kernels. The package's metadata is in pyproject.toml.

BARTBORROW_SANITIZE=1 builds with AddressSanitizer and UBSan.
BARTBORROW_BUILD_ONLY=text builds only the extensions whose name contains the text.
"""

import os
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = "bartborrow/bart/_kernels"

# Each Cython module, and the C files that are compiled into it.
EXTENSIONS: dict[str, list[str]] = {
    "bartborrow.bart._kernels.binning": [],
    "bartborrow.bart._kernels.rng": [],
    "bartborrow.bart._kernels.rows": sorted(glob(f"{KERNELS}/simd/*.c")),
    "bartborrow.bart._kernels.ensemble": [],
    "bartborrow.bart._kernels.sampler": [],
    "bartborrow.bart._kernels.joint": [],
    "bartborrow.bart._kernels.predictor": [],
    "bartborrow.bart._kernels.merged": [],
    "bartborrow._models.survival.loops": [],
    "bartborrow.hierarchical._gibbs": [],
    "bartborrow.hierarchical._probit": [],
    "bartborrow.hierarchical._rows": [],
}

# Their loops do so little in one trip that the trip itself is much of the time.
UNROLLED = ["bartborrow.bart._kernels.predictor", "bartborrow._models.survival.loops"]

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
}


class BuildKernels(build_ext):
    """Adds the flags that the compiler in use understands."""

    def build_extensions(self) -> None:
        if self.compiler.compiler_type != "msvc":
            # A fused multiply-add rounds differently, so draws would depend on the processor.
            flags = ["-O2", "-ftree-vectorize", "-ffp-contract=off", "-fno-math-errno", "-g0"]
            sanitizers = []
            if os.environ.get("BARTBORROW_SANITIZE"):
                sanitizers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
                # Python's own flags define signed overflow, which would hide it from UBSan.
                flags += ["-O1", "-g1", "-fno-wrapv", *sanitizers]
            for extension in self.extensions:
                is_unrolled = extension.name in UNROLLED
                extension.extra_compile_args = flags + ["-funroll-loops"] * is_unrolled
                extension.extra_link_args = sanitizers
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()


extensions = [
    Extension(
        name,
        [name.replace(".", "/") + ".pyx", *sources],
        include_dirs=[KERNELS],
        depends=sorted(glob(f"{KERNELS}/simd/*.h")),
    )
    for name, sources in EXTENSIONS.items()
    if os.environ.get("BARTBORROW_BUILD_ONLY", "") in name
]

setup(
    ext_modules=cythonize(extensions, build_dir="build/cython", compiler_directives=DIRECTIVES),
    cmdclass={"build_ext": BuildKernels},
)
