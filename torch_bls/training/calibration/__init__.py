"""A first fit's calibration: from a sample of the rows to fixed layers."""
