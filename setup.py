"""Builds the C kernels. They are optional: without a compiler their NumPy twins run instead."""

from glob import glob

from setuptools import Extension, setup

HEADERS = "sketchcore/kernels/c"

setup(
    ext_modules=[
        Extension(
            f"{package}.kernels._native",
            sources=sources,
            include_dirs=[HEADERS],
            depends=sorted(glob(f"{HEADERS}/*.h")),
            # Fused multiply-add would round differently from the NumPy twin.
            extra_compile_args=["-O3", "-std=gnu11", "-ffp-contract=off", "-fvisibility=hidden"],
            optional=True,
        )
        for package in ("sketchcore", "app")
        # The light distribution uses this file too, and has no `app`.
        if (sources := sorted(glob(f"{package}/kernels/c/*.c")))
    ]
)
