"""Which model suits these rows: calibration rows in, one recipe out."""
