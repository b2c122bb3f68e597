"""How large a file of data may be, in every format."""

MOST_BYTES = 2**30  # once unpacked, so that a small file cannot fill the disk or the memory
MOST_CELLS = 10**8  # of data that is held whole: 0.8 GB as float64
MOST_COLUMNS = 20_000  # since each column is read by Python code of its own

_BLOCK_CELLS = 2**17  # in one frame, so that memory does not grow with the file
_LEAST_BLOCK_ROWS = 64  # so that a very wide table is not read a few rows at a time


def require_few_bytes(count: int, name: str) -> None:
    if count > MOST_BYTES:
        raise ValueError(
            f"{name} is over the limit of 1 GiB, unpacked. Stream it to fit, in Python."
        )


def require_few_cells(count: int, name: str) -> None:
    if count > MOST_CELLS:
        raise ValueError(
            f"{name} is over the limit of {MOST_CELLS:,} cells, counting its gaps. Stream it to "
            "fit, in Python."
        )


def require_few_columns(count: int, name: str) -> None:
    if count > MOST_COLUMNS:
        raise ValueError(
            f"{name} is over the limit of {MOST_COLUMNS:,} columns. Pass it as an .npz file."
        )


def require_few_sparse_cells(count: int, file_bytes: int, name: str, is_whole: bool) -> None:
    """For a format in which a gap takes no space.

    Data that is read in blocks may pass the limit, but like CSV only with a byte for each cell.
    """
    if is_whole or count > file_bytes:
        require_few_cells(count, name)


def block_rows(column_count: int) -> int:
    """How many rows are read at a time."""
    return max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // max(1, column_count))
