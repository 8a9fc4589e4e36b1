"""Builds the extensions, compiling each kernel once per instruction set.

OTFS_FAST_OPENMP=0 builds without OpenMP. OTFS_FAST_BUILD_CACHE names a folder in which to keep
compiled kernels between builds. CXX, CFLAGS and LDFLAGS are honoured.
"""

import hashlib
import os
import platform
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

PACKAGE = Path("otfs_fast/_kernels")
SOURCES = PACKAGE / "src"
KERNELS = {
    "runner": [],
    "signals": ["peak", "random_source", "noise", "demap", "bit_errors"],
    "channels": ["ideal_apply", "zak", "propagate"],
    "detectors": [
        "gibbs_stencil",
        "ep_banded",
        "ep_ideal",
        "gibbs_sparse",
        "message_passing",
        "mrc",
    ],
    "estimators": ["tap_search", "matched_filter"],
}

AVX2 = ["-mavx2", "-mfma", "-mbmi", "-mbmi2"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl"]
TARGET = (
    os.environ.get("ARCHFLAGS") or os.environ.get("_PYTHON_HOST_PLATFORM") or platform.machine()
)
# The order is that of SIMD_NAMES in cpu.h. On 64-bit ARM, NEON is the baseline.
VARIANTS = [[], AVX2, AVX512] if re.search("x86_64|amd64", TARGET.lower()) else [[]]
# No -ffast-math: it can flush subnormals in the whole process.
KERNEL_FLAGS = shlex.split(
    "-std=c++17 -O3 -fno-math-errno -fno-trapping-math -ffp-contract=fast "
    "-fno-exceptions -fno-rtti -Wno-psabi"
)
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"


def with_headers(source: Path) -> set[Path]:
    included = re.findall(r'#include "(.+?)"', source.read_text(encoding="utf-8"))
    return {source}.union(*(with_headers(SOURCES / name) for name in included))


class BuildKernels(build_ext):
    def openmp_flags(self) -> tuple[list[str], list[str]]:
        """Flags to compile and to link with, or none if the compiler has no OpenMP."""
        if self.compiler.compiler_type == "msvc":
            flags = ["/openmp"], []
        elif sys.platform == "darwin":
            flags = ["-Xpreprocessor", "-fopenmp"], ["-lomp"]
        else:
            flags = ["-fopenmp"], ["-fopenmp"]
        if os.environ.get("OTFS_FAST_OPENMP") != "0":
            with tempfile.TemporaryDirectory() as folder:
                probe = Path(folder, "probe.c")
                probe.write_text(OPENMP_PROBE)
                try:
                    objects = self.compiler.compile([str(probe)], folder, extra_postargs=flags[0])
                    self.compiler.link_shared_object(
                        objects, "probe.so", folder, extra_postargs=flags[1]
                    )
                except (CompileError, LinkError):
                    pass
                else:
                    return flags
        self.warn("building without OpenMP: each kernel will run on one thread")
        return [], []

    def compile_kernel(self, name: str, variant: int) -> str:
        if self.compiler.compiler_type == "msvc":
            command = ["clang++", "-fms-runtime-lib=dll"]  # MSVC has no vector types
        else:
            compiler = os.environ.get("CXX") or sysconfig.get_config_var("CXX") or "c++"
            command = [*shlex.split(compiler), "-fPIC", "-fvisibility=hidden"]
        command += [*KERNEL_FLAGS, *VARIANTS[variant], f"-DOTFS_VARIANT={variant}"]
        command += shlex.split(f"{os.environ.get('ARCHFLAGS', '')} {os.environ.get('CFLAGS', '')}")
        source = SOURCES / f"{name}.cpp"
        # Named by content, an object file is reused exactly when nothing it depends on changed.
        digest = hashlib.sha256(repr(command).encode())
        for path in sorted(with_headers(source)):
            digest.update(path.read_bytes())
        cache = Path(os.environ.get("OTFS_FAST_BUILD_CACHE", "build/kernels"))
        target = cache / f"{name}-{digest.hexdigest()[:16]}.o"
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            partial = target.with_suffix(".partial")
            subprocess.run([*command, "-c", str(source), "-o", str(partial)], check=True)
            partial.replace(target)
        target.touch()
        return str(target)

    def build_extensions(self) -> None:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            pending = {
                extension.name: [
                    pool.submit(self.compile_kernel, name, variant)
                    for name in KERNELS[extension.name.rpartition(".")[2]]
                    for variant in range(len(VARIANTS))
                ]
                for extension in self.extensions
            }
            for extension in self.extensions:
                extension.extra_objects = [future.result() for future in pending[extension.name]]
                extension.depends += extension.extra_objects
                if extension.name.endswith(".runner"):
                    extension.extra_compile_args, extension.extra_link_args = self.openmp_flags()
                if self.compiler.compiler_type != "msvc":
                    extension.extra_compile_args += ["-O1", "-g0"]  # only glue is compiled here
                    extension.libraries = ["m"]
        self.parallel = True
        super().build_extensions()


extensions = [
    Extension(
        f"otfs_fast._kernels.{module}",
        [(PACKAGE / f"{module}.pyx").as_posix()],
        include_dirs=[SOURCES.as_posix()],
        depends=[header.as_posix() for header in SOURCES.glob("*.h")],
    )
    for module in KERNELS
]
setup(
    ext_modules=cythonize(extensions, build_dir="build/cython", language_level=3),
    cmdclass={"build_ext": BuildKernels},
)
