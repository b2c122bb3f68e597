"""What both ends speak. Nothing here or below sees a key, a probe or an unblinded row."""

from torch_bls.cloud import early_signals  # noqa: F401  (it must come before torch)
from torch_bls.cloud.client.rpc import RpcExecutor
from torch_bls.cloud.in_process import InProcessExecutor
from torch_bls.cloud.messages import Executor, Message

__all__ = ["Executor", "InProcessExecutor", "Message", "RpcExecutor"]
