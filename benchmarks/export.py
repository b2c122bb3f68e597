"""The default MNIST model in torch, and in a new environment of only onnxruntime and NumPy.

Each runs in a process of its own, on one thread. This needs Linux, and pip needs its index.
"""

import json
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import numpy as np

import torch_bls
from benchmarks.support.data import mnist
from benchmarks.support.output import header, row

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


def main() -> None:
    x, y, test_x, test_y = mnist()
    model = torch_bls.fit((x, y), seed=0)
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
