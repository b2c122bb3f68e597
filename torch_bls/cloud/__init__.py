"""The untrusted side and the way there. Nothing here sees a key, a probe or an unblinded row."""

from torch_bls.cloud.in_process import InProcessExecutor
from torch_bls.cloud.messages import Executor, Message
from torch_bls.cloud.rpc_client import RpcExecutor

__all__ = ["Executor", "InProcessExecutor", "Message", "RpcExecutor"]
