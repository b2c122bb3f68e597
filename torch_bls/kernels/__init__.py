"""Fused C for the client's inner loops. Each caller keeps its torch code, as the reference.

A kernel checks its arguments' sizes, releases the GIL and starts no thread. It reads only the
client's own tensors.
"""
