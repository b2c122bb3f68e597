"""How many rows of a chunk the client's memory can hold."""

from torch_bls.memory import available_bytes, format_bytes

_FEWEST_ROWS = 512  # that are mixed together, unless the user asks for fewer


def rows_that_fit(chunk_rows: int, row_bytes: int, other_bytes: int) -> int:
    """`chunk_rows`, halved as often as need be. `row_bytes` counts every copy of a row."""
    available = available_bytes()
    spare_rows = (available - other_bytes) // row_bytes
    fewest_rows = min(chunk_rows, _FEWEST_ROWS)
    if spare_rows < fewest_rows:
        needed = fewest_rows * row_bytes + other_bytes
        raise ValueError(
            f"Even with chunks of {fewest_rows:,} rows, this fit needs {format_bytes(needed)} of "
            f"memory, but {format_bytes(available)} is available. Use fewer nodes (feature_nodes "
            "and enhancement_nodes), or give the solver a smaller chunk_rows."
        )
    while chunk_rows > spare_rows:
        chunk_rows = max(fewest_rows, chunk_rows // 2)
    return chunk_rows
