"""The compiled kernels. Everything else is in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

kernels = Extension(
    "torch_bls.kernels._compiled",
    sources=sorted(glob("torch_bls/kernels/c/*.c")),
    depends=sorted(glob("torch_bls/kernels/c/*.h")),
    # None of these lets the compiler reorder a sum, or assume that there is no NaN.
    extra_compile_args=[
        "-O3",
        "-ffp-contract=fast",
        "-fno-math-errno",
        "-fno-trapping-math",
        "-fvisibility=hidden",
        "-g0",
    ],
    py_limited_api=True,
    optional=True,  # without a compiler, the torch code runs
)

setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}})
