"""Names that live outside the code, and so must resolve wherever their objects have moved.

RPC calls a worker's function by name, and a pickle names its classes. The classes of BLS, the
estimators, the layers, the solvers and Report have not moved; if one does, it gets a line here.
"""

import sys
from types import ModuleType
from typing import Any

from torch_bls.checkpoint.upgrade.series import SeriesFeatureLayer
from torch_bls.cloud.messages import RPC_ENTRY
from torch_bls.cloud.worker.rpc import receive
from torch_bls.outsourcing.options import ProtocolOptions

_MOVED: dict[str, Any] = {
    RPC_ENTRY: receive,
    "torch_bls.nn.series:SeriesFeatureLayer": SeriesFeatureLayer,
    "torch_bls.outsourcing.system:Terms": ProtocolOptions,
}


def install() -> None:
    for place, moved in _MOVED.items():
        path, name = place.split(":")
        if path not in sys.modules:
            package, _, leaf = path.rpartition(".")
            sys.modules[path] = ModuleType(path)
            setattr(sys.modules[package], leaf, sys.modules[path])
        setattr(sys.modules[path], name, moved)
