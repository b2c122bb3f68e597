"""Fused C for the client's inner loops. Each caller keeps its torch code, as the reference."""
