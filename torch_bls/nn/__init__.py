"""The layers of a Broad Learning System. Their fixed weights are buffers."""
