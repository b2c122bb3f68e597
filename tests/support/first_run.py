"""Writes the README's example into a folder, with data for it, to try an installed package on."""

import sys
from pathlib import Path

from tests.support.data import write_small_mnist
from tests.support.manual import local_python

folder = Path(sys.argv[1])
(folder / "readme.py").write_text(local_python("README.md"), encoding="utf-8")
write_small_mnist(folder / "data")
