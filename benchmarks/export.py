"""The default MNIST model in torch, and in a new environment of only onnxruntime and NumPy.

Each runs in a process of its own, on one thread. This needs Linux, and pip needs its index.
First comes the time that an export takes, of that model and of one for series.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import numpy as np

import torch_bls
from benchmarks.support.data import mnist
from benchmarks.support.measure import in_own_process, measured
from benchmarks.support.output import header, row
from benchmarks.support.solvers import use_one_thread

LOADS = {
    "torch": """
import torch, torch_bls
torch.set_num_threads(1)
predict = torch_bls.load("model.safetensors").predict
""",
    "ONNX Runtime": """
import onnxruntime
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
session = onnxruntime.InferenceSession("model.onnx", options)
predict = lambda x: session.run(["prediction"], {"input": x})[0]
""",
}
MEASURE = """
import json, time
start = time.perf_counter()
import numpy as np
{load}
ready = time.perf_counter() - start
labels, times = [], []
with open("x.bin", "rb") as file:
    while block := file.read(4 * int(np.prod({shape}))):
        x = np.frombuffer(block, np.float32).reshape(1, *{shape}).copy()
        start = time.perf_counter()
        labels.append(int(predict(x)[0]))
        times.append(time.perf_counter() - start)
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
print(json.dumps([ready, peak * 1024, float(np.median(times)), labels]))
"""


def series_model() -> torch_bls.BLS:
    """Of noisy waves, whose class is their frequency."""
    y = np.arange(120) % 3
    waves = np.sin(np.arange(200) * (1 + y[:, None]) / 5)
    x = waves + np.random.default_rng(0).normal(0, 0.2, waves.shape)
    return torch_bls.fit((x.astype(np.float32), y), seed=0)


def export_seconds(saved: Path) -> float:
    """CPU time, with that of importing the exporter."""
    use_one_thread()
    model = torch_bls.load(saved)
    with measured() as figures:
        model.export_onnx(saved.with_suffix(".onnx"))
    return figures["cpu"]


def show_export_times(models: dict[str, torch_bls.BLS]) -> None:
    header("Model", "CPU time of its export")
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "model.safetensors")
        for name, model in models.items():
            model.save(saved)
            row(name, f"{in_own_process(export_seconds, saved):.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times-only", action="store_true", help="only time the exports")
    arguments = parser.parse_args()
    x, y, test_x, test_y = mnist()
    model = torch_bls.fit((x, y), seed=0)
    show_export_times({"MNIST": model, "Series": series_model()})
    if arguments.times_only:
        return
    expected = model.predict(test_x).numpy()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model.save(folder / "model.safetensors")
        model.export_onnx(folder / "model.onnx")
        np.asarray(test_x, np.float32).tofile(folder / "x.bin")
        venv.create(folder / "env", with_pip=True)
        bare = folder / "env/bin/python"
        subprocess.run([bare, "-m", "pip", "install", "-q", "onnxruntime", "numpy"], check=True)
        header("Runtime", "Start", "Peak memory", "One row", "Accuracy", "Predictions changed")
        for (runtime, load), python in zip(LOADS.items(), (sys.executable, bare), strict=True):
            code = MEASURE.format(load=load, shape=model.input_shape)
            output = subprocess.check_output([python, "-c", code], cwd=folder)
            ready, peak, seconds, labels = json.loads(output)
            row(
                runtime,
                f"{ready:.1f} s",
                f"{peak / 1e6:.0f} MB",
                f"{seconds * 1e3:.2f} ms",
                f"{np.mean(labels == np.asarray(test_y)):.2%}",
                int((labels != expected).sum()),
            )


if __name__ == "__main__":
    main()
