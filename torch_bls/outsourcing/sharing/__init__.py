"""The three-worker protocol: its masks, its rounding and its exact check."""
