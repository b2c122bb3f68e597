"""Rule nodes for a large table: growing the trees, and judging their branches."""
