"""Parquet files as frames. Their size once unpacked is found before they are unpacked."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

from torch_bls.cli.readers import limits
from torch_bls.data.tables.frames import Frame, Origin, as_frame

SUFFIXES = (".parquet", ".pq")

_PANDAS_INDEX = "__index_level_"  # how the name begins when pandas saves its index as a column


@dataclass
class Size:
    """Of one file or several, once unpacked."""

    cells: int = 0
    bytes: int = 0


def parquet_frames(file: IO[bytes], origin: Origin, is_whole: bool) -> Iterator[Frame]:
    """The table as one frame if `is_whole`, and otherwise as many small ones."""
    require_small(file, origin.name, is_whole, Size())
    yield from measured_frames(file, origin, is_whole)


def measured_frames(file: IO[bytes], origin: Origin, is_whole: bool) -> Iterator[Frame]:
    """The same, for a file that has passed `require_small`."""
    with _parquet(origin.name) as parquet:
        table = parquet.ParquetFile(file)
        names = [name for name in table.schema_arrow.names if not name.startswith(_PANDAS_INDEX)]
        if is_whole:
            blocks = [table.read(names)]
        else:
            blocks = table.iter_batches(limits.block_rows(len(names)), columns=names)
        first_row = 1
        for block in blocks:
            frame = as_frame(block)
            rows = range(first_row, first_row + len(frame))
            first_row = rows.stop
            yield Frame(frame.names, frame.columns, replace(origin, lines=rows, is_typed=True))


def require_small(file: IO[bytes], name: str, is_whole: bool, size: Size) -> None:
    """Add the file to `size`. Unless `is_whole`, only each row group must be within the limits."""
    with _parquet(name) as parquet:
        metadata = parquet.ParquetFile(file).metadata
        limits.require_few_columns(metadata.num_columns, name)
        if is_whole:
            limits.require_few_cells(size.cells + metadata.num_rows * metadata.num_columns, name)
        for number in range(metadata.num_row_groups):
            if not is_whole:
                size = Size()
            group = metadata.row_group(number)
            chunks = [group.column(position) for position in range(group.num_columns)]
            for position, chunk in enumerate(chunks):
                fixed_bytes = chunk.num_values * max(0, metadata.schema.column(position).length)
                size.bytes += max(chunk.total_uncompressed_size, fixed_bytes)
                # Blocks bound the rows that are held, but not the lengths of lists in them.
                size.cells += chunk.num_values if is_whole else chunk.num_values - group.num_rows
            limits.require_few_cells(size.cells, name)
            limits.require_few_bytes(size.bytes, name)
            for chunk in filter(_may_repeat_text, chunks):
                size.bytes -= chunk.total_uncompressed_size
                for block in _compact_blocks(parquet, file, metadata, number, chunk):
                    size.bytes += _text_bytes(block.column(0))
                    limits.require_few_bytes(size.bytes, name)


def _may_repeat_text(chunk: Any) -> bool:
    """Parquet can store a text once for many rows, and its sizes then count it once."""
    if chunk.physical_type != "BYTE_ARRAY":
        return False
    return chunk.has_dictionary_page or "DELTA_BYTE_ARRAY" in chunk.encodings


def _compact_blocks(parquet: Any, file: IO[bytes], metadata: Any, group: int, chunk: Any) -> Any:
    """One column of a row group, in blocks that take little memory however long its texts are."""
    columns = [chunk.path_in_schema]
    if any(encoding.startswith("DELTA") for encoding in chunk.encodings):
        # Arrow cannot keep these as a dictionary, so it gets few rows at a time.
        rows = max(64, limits.MOST_BYTES // 8 // max(1, chunk.total_uncompressed_size))
        table = parquet.ParquetFile(file, metadata=metadata)
        return table.iter_batches(rows, row_groups=[group], columns=columns)
    table = parquet.ParquetFile(file, metadata=metadata, read_dictionary=columns)
    return table.iter_batches(row_groups=[group], columns=columns)


def _text_bytes(array: Any) -> int:
    """The size of an Arrow array with each text written out."""
    import pyarrow
    from pyarrow import compute

    if isinstance(array, pyarrow.DictionaryArray):
        lengths = compute.binary_length(array.dictionary).take(array.indices)
        return compute.sum(lengths).as_py() or 0
    if isinstance(array, pyarrow.StructArray):
        return sum(map(_text_bytes, array.flatten()))
    if pyarrow.types.is_nested(array.type):
        return _text_bytes(array.values)
    return array.nbytes


@contextlib.contextmanager
def _parquet(name: str) -> Iterator[Any]:
    """The module `pyarrow.parquet`, with its errors put in the user's terms."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise ValueError(f"Reading {name} needs pyarrow: pip install pyarrow") from None
    try:
        yield parquet
    except MemoryError as error:
        raise ValueError(f"{name} does not fit in memory. Stream it to fit, in Python.") from error
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{name} is damaged, or is not Parquet: {error}") from error
