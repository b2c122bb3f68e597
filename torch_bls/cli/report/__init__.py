"""The page that `--report` writes. Only `plots` imports matplotlib."""
