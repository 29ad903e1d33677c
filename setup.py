"""Builds the native engine, capture reader and socket options where they can be built.

All other metadata is in pyproject.toml.
"""

import os
import re
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# One wheel serves every Python from 3.11 on, but for free-threaded ones, which have no stable ABI.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")


def native(package: str) -> Extension:
    sources = Path("src/pathgauge", package, "c")
    flags = ["-std=c11", "-O3", "-Wall", "-Wextra", "-fvisibility=hidden", "-pthread"]
    flags.append("-ffp-contract=off")  # so that C rounds as Python does
    return Extension(
        f"pathgauge.{package.replace('/', '.')}._native",
        sources=sorted(map(str, sources.glob("*.c"))),
        depends=sorted(map(str, sources.glob("*.h"))),
        define_macros=[("_GNU_SOURCE", ""), *[("Py_LIMITED_API", "0x030B0000")] * STABLE_ABI],
        extra_compile_args=flags,
        extra_link_args=["-pthread"],
        py_limited_api=STABLE_ABI,
        optional=True,  # without a compiler, the portable code takes over
    )


class BuildForEveryPython(build_ext):
    """Python 3.15 puts the platform into the file's name, and older ones do not look for that."""

    def get_ext_filename(self, fullname: str) -> str:
        return re.sub(r"\.abi3-[^.]+", ".abi3", super().get_ext_filename(fullname))


is_portable = sys.platform != "linux" or os.environ.get("PATHGAUGE_PORTABLE")
setup(
    cmdclass={"build_ext": BuildForEveryPython},
    ext_modules=[]
    if is_portable
    else [native("engine"), native("host"), native("captures/reader")],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI and not is_portable else {},
)
