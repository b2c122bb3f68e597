"""The compiled kernels. Everything else is in pyproject.toml."""

import sysconfig
from glob import glob

from setuptools import Extension, setup

# These follow the user's CFLAGS, and undo any that let the compiler reorder a sum, or assume that
# there is no NaN. The wire's rounding would become truncation.
EXACT = ["-O3", "-fno-fast-math", "-fno-unsafe-math-optimizations"]

kernels = Extension(
    "torch_bls.kernels._compiled",
    sources=sorted(glob("torch_bls/kernels/c/*.c")),
    depends=sorted(glob("torch_bls/kernels/c/*.h")),
    extra_compile_args=[
        *EXACT,
        "-ffp-contract=fast",
        "-fno-math-errno",
        "-fno-trapping-math",
        "-fvisibility=hidden",
        "-g0",
    ],
    extra_link_args=EXACT,  # or loading them could make the process flush tiny numbers to zero
    py_limited_api=True,
    optional=True,  # without a compiler, the torch code runs
)

if sysconfig.get_config_var("Py_GIL_DISABLED"):
    setup()  # a free-threaded Python lacks the limited API, and setuptools would refuse the wheel
else:
    setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}})
