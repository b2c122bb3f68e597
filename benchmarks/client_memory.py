"""The memory that an outsourced fit of 100 + 11,000 nodes adds to the client."""

import argparse

import torch_bls
from benchmarks.support.data import mnist
from benchmarks.support.measure import in_own_process, measured
from benchmarks.support.output import header, row


def added_bytes(transport: str, chunk_rows: int, rows: int) -> float:
    batches = mnist().repeated(rows)
    with measured() as figures, torch_bls.spawn_cloud(transport=transport) as cloud:
        solver = torch_bls.OutsourcedRidgeSolver(cloud, chunk_rows=chunk_rows)
        torch_bls.fit(batches, enhancement_nodes=11_000, solver=solver, seed=0, progress=False)
    return figures["added"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[15_000, 150_000])
    parser.add_argument("--transport", choices=["rpc", "http"], default="rpc")
    arguments = parser.parse_args()
    header("`chunk_rows`", *(f"{rows:,} rows" for rows in arguments.rows))
    for chunk_rows in (4096, 1024):
        added = (
            in_own_process(added_bytes, arguments.transport, chunk_rows, rows)
            for rows in arguments.rows
        )
        row(chunk_rows, *(f"{size / 1e6:.0f} MB" for size in added))


if __name__ == "__main__":
    main()
