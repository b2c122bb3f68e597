"""What each way of outsourcing spares the client, and costs the workers."""

import argparse

from benchmarks.support.data import IMAGES
from benchmarks.support.measure import in_own_process
from benchmarks.support.output import header, row
from benchmarks.support.solvers import floor, measured_fit

WAYS = {
    "default": ("Rotation", {}),
    "16": ("Rotation, 16 bits", {"wire_bits": 16}),
    "8": ("Rotation, 8 bits", {"wire_bits": 8}),
    "4": ("Rotation, 4 bits", {"wire_bits": 4}),
    "sharing": ("Sharing", {"protocol": "sharing"}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", choices=IMAGES, default="mnist")
    parser.add_argument("--rows", type=int, default=60_000)
    parser.add_argument("--feature-nodes", type=int)
    parser.add_argument("--enhancement-nodes", type=int)
    parser.add_argument(
        "--ways", nargs="+", choices=WAYS, default=["default", "16", "4", "sharing"]
    )
    parser.add_argument("--no-local", action="store_true", help="for widths that it cannot hold")
    arguments = parser.parse_args()
    settings = {name: vars(arguments)[name] for name in ("feature_nodes", "enhancement_nodes")}
    ways = [("Local, mixed", None)] * (not arguments.no_local) + [*map(WAYS.get, arguments.ways)]
    header(
        *("Fit", "Client CPU", "Saving", "Keys, sketch and rounding", "A worker's CPU"),
        *("Client memory", "Upload", "Ridge", "Accuracy", "Predictions changed"),
    )
    first = None
    for name, options in ways:
        result = in_own_process(measured_fit, arguments.data, arguments.rows, settings, options)
        first, report = first or result, result["report"]
        if result is first:
            syrk = in_own_process(floor, report.rows, report.columns, "f4", False, 1)["cpu"]
        hiding = sum(report.client_seconds.get(phase, 0) for phase in ("blinding", "verification"))
        row(
            name,
            f"{result['cpu']:.1f} s",
            f"{first['cpu'] / result['cpu']:.1f} x",
            *(f"{s / syrk:.2f}" if s else "" for s in (hiding, result["worker_cpu"])),
            f"{result['added'] / 1e6:.0f} MB",
            f"{report.bytes_sent / 1e6:,.0f} MB" if report.bytes_sent else "",
            f"{report.ridge:g}",
            f"{result['accuracy']:.2%}",
            (result["predicted"] != first["predicted"]).sum(),
        )
    print(f"\nThe fourth and fifth columns are in units of one float32 syrk: {syrk:.1f} s.")


if __name__ == "__main__":
    main()
