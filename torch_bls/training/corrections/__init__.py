"""`gram_rows`: a sample of the rows is summed, and the others correct the weights."""
