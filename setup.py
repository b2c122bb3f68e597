"""The compiled kernels. Everything else is in pyproject.toml."""

import sysconfig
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

if sysconfig.get_config_var("Py_GIL_DISABLED"):
    setup()  # a free-threaded Python lacks the limited API, and setuptools would refuse the wheel
else:
    setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}})
