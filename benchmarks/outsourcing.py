"""What each way of outsourcing spares the client, and costs the workers."""

import argparse

from benchmarks.support.data import IMAGES
from benchmarks.support.measure import in_own_process
from benchmarks.support.output import header, row
from benchmarks.support.solvers import floor, measured_fit

TIMED_ROWS = 20_000  # of the syrk, whose time grows in step with them

# The name, the solver's options or None for a local fit, and gram_rows.
WAYS = {
    "local": ("Local", None, None),
    "default": ("Rotation", {}, None),
    "16": ("Rotation, 16 bits", {"wire_bits": 16}, None),
    "4": ("Rotation, 4 bits", {"wire_bits": 4}, None),
    "sharing": ("Sharing", {"protocol": "sharing"}, None),
    "local-auto": ("Local, sampled", None, "auto"),
    "auto": ("Rotation, sampled", {}, "auto"),
    "4-auto": ("Rotation, sampled, 4 bits", {"wire_bits": 4}, "auto"),
    "sharing-auto": ("Sharing, sampled", {"protocol": "sharing"}, "auto"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", choices=IMAGES, default="mnist")
    parser.add_argument("--rows", type=int, help="beyond the data's own come jittered copies")
    parser.add_argument("--feature-nodes", type=int)
    parser.add_argument("--enhancement-nodes", type=int)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    arguments = parser.parse_args()
    rows = arguments.rows or len(IMAGES[arguments.data]().y)
    widths = {name: vars(arguments)[name] for name in ("feature_nodes", "enhancement_nodes")}
    header(
        *("Fit", "Rows summed", "Client CPU", "In `syrk`s", "A worker's", "Memory added"),
        *("Whole memory", "Upload", "Accuracy", "Predictions changed"),
    )
    first = None
    for name, options, gram_rows in map(WAYS.get, arguments.ways):
        settings = widths | {"gram_rows": gram_rows}
        result = in_own_process(measured_fit, arguments.data, rows, settings, options)
        first, report = first or result, result["report"]
        if result is first:
            timed_rows = min(rows, TIMED_ROWS)
            syrk = in_own_process(floor, timed_rows, report.columns, "f4", False, 1)["cpu"]
            syrk *= rows / timed_rows
        row(
            name,
            f"{report.summed_rows:,}",
            f"{result['cpu']:.1f} s",
            *(f"{result[who] / syrk:.2f}" if result[who] else "" for who in ("cpu", "worker_cpu")),
            *(f"{result[which] / 1e6:,.0f} MB" for which in ("added", "peak")),
            f"{report.bytes_sent / 1e6:,.1f} MB" if report.bytes_sent else "",
            f"{result['accuracy']:.2%}",
            (result["predicted"] != first["predicted"]).sum(),
        )
    print(f"\nOne float32 syrk of all {rows:,} rows x {report.columns:,} columns: {syrk:.1f} s.")


if __name__ == "__main__":
    main()
