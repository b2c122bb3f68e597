"""The default protocol: its keys, its rounding and its steps."""
