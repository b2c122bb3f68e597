"""What the user left open: from a sample of the rows to the nodes that suit them."""
