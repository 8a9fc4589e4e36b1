"""Builds the extensions, compiling each kernel once per instruction set.

Every `.pyx` file in otfs_fast/_kernels is a module. It is linked with the `.cpp` files that lie
beside each header that it binds, and with those in src/shared that these need.

OTFS_FAST_OPENMP=0 builds without OpenMP. OTFS_FAST_BUILD_CACHE names a folder in which to keep
compiled kernels between builds. CXX, CFLAGS and LDFLAGS are honoured.
"""

import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

PACKAGE = Path("otfs_fast/_kernels")
SOURCES = PACKAGE / "src"

AVX2 = ["-mavx2", "-mfma", "-mbmi", "-mbmi2"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl"]
TARGET = (
    os.environ.get("ARCHFLAGS") or os.environ.get("_PYTHON_HOST_PLATFORM") or platform.machine()
)
# The order is that of SIMD_NAMES in cpu.h. On 64-bit ARM, NEON is the baseline.
# On x86 it serves processors from before 2013, which are not worth a quarter of the build's time.
VARIANTS = [["-O1"], AVX2, AVX512] if re.search("x86_64|amd64", TARGET.lower()) else [[]]
# No -ffast-math: it can flush subnormals in the whole process.
KERNEL_FLAGS = shlex.split(
    "-std=c++17 -O3 -fno-math-errno -fno-trapping-math -ffp-contract=fast "
    "-fno-exceptions -fno-rtti -Wno-psabi"
)
# These passes of GCC's take a quarter of its time, and gain nothing on code written in vectors.
# -O2 would also leave out the unrolling, and the kernels would be slower.
SKIPPED_PASSES = shlex.split(
    "-fno-unswitch-loops -fno-split-loops -fno-split-paths -fno-thread-jumps -fno-ipa-cp-clone "
    "-fno-tree-pre -fno-gcse -fno-gcse-after-reload -fno-schedule-insns2 "
    "--param=ggc-min-heapsize=400000"  # in kB: below it, no garbage is collected
)
# One wheel serves every Python from 3.11 on, but for those without the GIL.
IS_ABI3 = not sysconfig.get_config_var("Py_GIL_DISABLED")
WORKERS = min(os.cpu_count() or 1, 8)
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"


def with_headers(source: Path) -> set[Path]:
    included = re.findall(r'#include "(.+?)"', source.read_text(encoding="utf-8"))
    return {source}.union(*(with_headers(SOURCES / name) for name in included))


def text_size(source: Path) -> int:
    return sum(path.stat().st_size for path in with_headers(source))


def module_text(module: str) -> str:
    return (PACKAGE / f"{module}.pyx").read_text("utf-8")


def kernels_of(module: str) -> list[Path]:
    bound = re.findall(r'extern from "(.+?)"', module_text(module))
    folders = {(SOURCES / name).parent for name in bound} - {SOURCES / "shared"}
    own = {source for folder in folders for source in folder.glob("*.cpp")}
    headers = set().union(*map(with_headers, own))
    shared = {path for path in SOURCES.glob("shared/*.cpp") if path.with_suffix(".hpp") in headers}
    return sorted(own | shared)


def if_accepted(command: list[str], flags: list[str]) -> list[str]:
    probe = [*command, *flags, "-E", "-x", "c++", "-"]
    return [] if subprocess.run(probe, input=b"", capture_output=True).returncode else flags


def copy_flags(variant: int) -> list[str]:
    """Flags to copy structures in whole vectors.

    GCC 12 otherwise writes a pair of vectors 16 bytes at a time, and the load that follows stalls.
    """
    return [f"-mmove-max={128 << variant}", f"-mstore-max={128 << variant}"] if variant else []


def precompiled_flags(command: list[str], folder: Path) -> list[str]:
    """Flags to take the system's headers precompiled, if the compiler can."""
    folder.mkdir()
    header = shutil.copy(SOURCES / "shared/system.hpp", folder)
    build = [*command, "-x", "c++-header", header, "-o", f"{header}.gch"]
    return [] if subprocess.run(build, capture_output=True).returncode else ["-include", header]


def compile_kernel(source: Path, command: list[str], header_flags: list[str]) -> str:
    # Named by content, an object file is reused exactly when nothing it depends on changed.
    digest = hashlib.sha256(repr(command).encode())
    for path in sorted(with_headers(source)):
        digest.update(path.read_bytes())
    folder = Path(os.environ.get("OTFS_FAST_BUILD_CACHE", "build/kernels"))
    target = folder / f"{source.stem}-{digest.hexdigest()[:16]}.o"
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_suffix(f".{os.getpid()}.partial")
        subprocess.run([*command, *header_flags, "-c", str(source), "-o", str(partial)], check=True)
        partial.replace(target)
    return str(target)


def stamp_of(extension: Extension) -> str:
    """A file that is touched when a module's objects change, even back to older, cached ones."""
    stamp, listed = Path("build/stamps", extension.name), "\n".join(extension.extra_objects)
    if not stamp.exists() or stamp.read_text("utf-8") != listed:
        stamp.parent.mkdir(parents=True, exist_ok=True)
        stamp.write_text(listed, "utf-8")
    return str(stamp)


def apple_openmp_flags() -> tuple[list[str], list[str]]:
    """Apple's Clang has no OpenMP runtime, and Homebrew's is keg-only: on no search path."""
    compiling, linking = ["-Xpreprocessor", "-fopenmp"], ["-lomp"]
    homebrew = "/usr/local" if len(VARIANTS) > 1 else "/opt/homebrew"
    keg = Path(os.environ.get("HOMEBREW_PREFIX", homebrew), "opt/libomp")
    if not keg.is_dir():
        return compiling, linking
    return [*compiling, f"-I{keg / 'include'}"], [f"-L{keg / 'lib'}", *linking]


class BuildKernels(build_ext):
    def openmp_flags(self) -> tuple[list[str], list[str]]:
        """Flags to compile and to link with, or none if the compiler has no OpenMP."""
        if self.compiler.compiler_type == "msvc":
            flags = ["/openmp"], []
        elif sys.platform == "darwin":
            flags = apple_openmp_flags()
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

    def kernel_command(self, variant: int) -> list[str]:
        if self.compiler.compiler_type == "msvc":
            command = ["clang++", "-fms-runtime-lib=dll"]  # MSVC has no vector types
        else:
            compiler = os.environ.get("CXX") or sysconfig.get_config_var("CXX") or "c++"
            command = [*shlex.split(compiler), "-fPIC", "-fvisibility=hidden"]
        command += [*KERNEL_FLAGS, *VARIANTS[variant], f"-DOTFS_VARIANT={variant}", f"-I{SOURCES}"]
        command += shlex.split(f"{os.environ.get('ARCHFLAGS', '')} {os.environ.get('CFLAGS', '')}")
        command += if_accepted(command, SKIPPED_PASSES)
        return command + if_accepted(command, copy_flags(variant))

    def build_extensions(self) -> None:
        openmp = self.openmp_flags()
        kernels = {e.name: kernels_of(e.name.rpartition(".")[2]) for e in self.extensions}
        commands = [self.kernel_command(variant) for variant in range(len(VARIANTS))]
        with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(WORKERS) as pool:
            folders = (Path(scratch, str(variant)) for variant in range(len(VARIANTS)))
            headers = list(pool.map(precompiled_flags, commands, folders))
            # The largest first, so that no core is left waiting at the end.
            sources = sorted(set(chain(*kernels.values())), key=text_size, reverse=True)
            objects = {
                source: [
                    pool.submit(compile_kernel, source, command, header)
                    for command, header in zip(commands, headers, strict=True)
                ]
                for source in sources
            }
            for extension in self.extensions:
                extension.extra_objects = [
                    each.result() for source in kernels[extension.name] for each in objects[source]
                ]
                extension.depends.append(stamp_of(extension))
                if "cython.parallel" in module_text(extension.name.rpartition(".")[2]):
                    extension.extra_compile_args, extension.extra_link_args = map(list, openmp)
                if self.compiler.compiler_type != "msvc":
                    extension.extra_compile_args += ["-g0", "-O1", "-Wno-unused-function"]
                    extension.libraries = ["m"]
        self.parallel = True
        super().build_extensions()

    def get_ext_filename(self, fullname: str) -> str:
        """A build for another system names its own suffix, which the stable ABI's would replace."""
        if suffix := os.environ.get("SETUPTOOLS_EXT_SUFFIX"):
            return os.path.join(*fullname.split(".")) + suffix
        return super().get_ext_filename(fullname)

    def copy_extensions_to_source(self) -> None:
        """A module that an earlier build named for this Python alone would be imported first."""
        for extension in self.extensions if IS_ABI3 else ():
            name = extension.name.rpartition(".")[2] + sysconfig.get_config_var("EXT_SUFFIX")
            (PACKAGE / name).unlink(missing_ok=True)
        super().copy_extensions_to_source()


extensions = [
    Extension(
        f"otfs_fast._kernels.{module.stem}",
        [module.as_posix()],
        include_dirs=[SOURCES.as_posix()],
        depends=[header.as_posix() for header in SOURCES.rglob("*.h")],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if IS_ABI3 else [],
        py_limited_api=IS_ABI3,
    )
    for module in sorted(PACKAGE.glob("*.pyx"))
]
if __name__ == "__main__":  # Cython's worker processes may import this file
    setup(
        ext_modules=cythonize(
            extensions,
            build_dir="build/cython",
            nthreads=WORKERS,
            compiler_directives={"language_level": 3, "freethreading_compatible": True},
        ),
        options={"bdist_wheel": {"py_limited_api": "cp311"}} if IS_ABI3 else {},
        cmdclass={"build_ext": BuildKernels},
    )
