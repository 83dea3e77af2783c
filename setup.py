"""Compiles every .pyx under engine/. The metadata is in pyproject.toml.

UBTREE_CHECKED=1 builds with AddressSanitizer, UndefinedBehaviorSanitizer and bounds checks. It
works in build/checked, so that no file of it is taken for one of the ordinary build.
"""

import gc
import os
import subprocess
import sys
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("UBTREE_CHECKED") == "1"
BUILD = "build/checked" if CHECKED else "build"
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"] if CHECKED else []
# Fused multiply-adds would let a key map round differently from one processor to the next.
FLAGS = ["-ffp-contract=off", "-fno-strict-aliasing", "-Wno-unused-function", "-pthread"]
FLAGS += ["-pipe", "-DCYTHON_COMPRESS_STRINGS=0"]
FLAGS += ["-g1", *SANITIZERS] if CHECKED else ["-g0"]
LIGHT = ["-O1"]
FULL = LIGHT if CHECKED else ["-O2", "-ftree-vectorize"]
# Cython's memoryviews, compiled once and not into each module that has one.
SHARED = "ubtree.native._cyutility"
# These have no hot loop, and do little or nothing in a query, a lookup or an insert. Optimizing
# them fully would take half as long again.
GLUE = {
    SHARED,
    "ubtree.indexes.heap",
    "ubtree.indexes.table_state",
    "ubtree.indexes.terms",
    "ubtree.query.in_order",
    "ubtree.recovery.inspection",
    "ubtree.session.transaction_blocks",
    "ubtree.storage.locks",
    "ubtree.storage.probe",
    "ubtree.storage.stats",
    "ubtree.storage.untrusted_page",
    "ubtree.codecs.text_codec",
    "ubtree.native.threads",
    "ubtree.query.parallel",
    "ubtree.trees.page_choices",
}
# These open a packed column for every few values, which must cost no call.
INLINED = {"ubtree.codecs.number_codes", "ubtree.storage.encoder"}
ALWAYS_INLINE = [("CYTHON_INLINE", "inline __attribute__((always_inline))")]
DIRECTIVES = {
    "language_level": 3,
    "auto_pickle": False,
    "binding": False,
    "boundscheck": CHECKED,
    "cdivision": True,
    "embedsignature": True,
    "embedsignature.format": "clinic",
    "emit_code_comments": CHECKED,
    "wraparound": False,
}


class BuildExtensions(build_ext):
    """Parses Python.h once, as a precompiled header, and not again for each module."""

    def build_extensions(self) -> None:
        for name, level in ("light", LIGHT), ("full", FULL):  # Clang needs one for each level
            flags = FLAGS + level
            users = [module for module in self.extensions if module.extra_compile_args == flags]
            include = self.precompile(Path(self.build_temp, f"python_{name}.h"), flags)
            for module in users:
                module.extra_compile_args = flags + include
        super().build_extensions()

    def precompile(self, header: Path, flags: list[str]) -> list[str]:
        """The flags that use the header, or none if this compiler cannot precompile it."""
        header.parent.mkdir(parents=True, exist_ok=True)
        header.write_text("#define PY_SSIZE_T_CLEAN\n#include <Python.h>\n")
        command = [*self.compiler.compiler_so, *flags]
        command += [f"-I{folder}" for folder in self.compiler.include_dirs]
        # GCC and Clang both look for this file beside a header that `-include` names.
        command += ["-c", "-x", "c-header", str(header), "-o", f"{header}.gch"]
        failed = subprocess.run(command, capture_output=True).returncode
        return [] if failed else ["-include", str(header)]


def extension(name: str, sources: list[str]) -> Extension:
    return Extension(
        name,
        sources,
        include_dirs=["include", numpy.get_include()],
        depends=sorted(header.as_posix() for header in Path("include").glob("*.h")),
        define_macros=[
            ("NPY_NO_DEPRECATED_API", "NPY_1_22_API_VERSION"),
            *ALWAYS_INLINE * (name in INLINED),
        ],
        extra_compile_args=FLAGS + (LIGHT if name in GLUE else FULL),
        extra_link_args=["-pthread", *SANITIZERS],
    )


extensions = [
    extension(".".join(source.relative_to("engine").with_suffix("").parts), [source.as_posix()])
    for source in sorted(Path("engine").rglob("*.pyx"))
]
extensions.append(extension(SHARED, []))
assert {module.name for module in extensions} >= GLUE | INLINED

if __name__ == "__main__":
    jobs = os.cpu_count() or 1
    if not {"sdist", "egg_info", "dist_info"} & set(sys.argv):  # these compile nothing
        gc.disable()  # it would search Cython's syntax trees again and again, for little
        extensions = cythonize(
            extensions,
            build_dir=f"{BUILD}/cython",
            compiler_directives=DIRECTIVES,
            include_path=["engine"],
            nthreads=jobs,
            shared_utility_qualified_name=SHARED,
        )
    setup(
        cmdclass={"build_ext": BuildExtensions},
        ext_modules=extensions,
        options={"build": {"build_base": BUILD}, "build_ext": {"parallel": jobs}},
    )
