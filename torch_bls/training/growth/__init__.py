"""More rows or more nodes. Either gives the exact ridge solution of the enlarged problem."""
