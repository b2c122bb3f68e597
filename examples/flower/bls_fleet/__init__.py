"""A fleet whose sites are each a device and a keyholder. Flower only carries bytes."""
