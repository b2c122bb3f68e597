"""`pins` prints the oldest version of each dependency but torch's; `smoke` tries each of them."""

import sys
import tempfile
import tomllib
from contextlib import chdir
from importlib.metadata import version
from pathlib import Path


def lower_bounds():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = project["dependencies"] + [
        each for name in extras.keys() - {"dev"} for each in extras[name]
    ]
    return sorted(each for each in wanted if not each.startswith("torch"))


def pins():
    print(*(each.replace(">=", "==") for each in lower_bounds()))


def exported_models():
    import numpy as np
    import onnxruntime

    import torch_bls

    rng = np.random.default_rng(0)
    y = np.arange(120) % 3
    layers = {
        (1, 28, 28): torch_bls.ConvFeatureLayer(1, 8, deskew=True),
        (2, 40): "conv",
        (6,): "random",
    }
    for shape, features in layers.items():
        x = (rng.random((3, *shape))[y] + 0.1 * rng.random((120, *shape))).astype("f4")
        model = torch_bls.fit((x, y), features=features, enhancement_nodes=30, seed=0)
        model.export_onnx("model.onnx")
        session = onnxruntime.InferenceSession("model.onnx")
        (given,) = session.get_inputs()
        for rows in (120, 0):
            labels, *_ = session.run(None, {given.name: x[:rows]})
            assert labels.tolist() == y[:rows].tolist()
    return model, x, y


def commands():
    import openpyxl
    import pyarrow
    import pyarrow.parquet

    from torch_bls.cli import main

    columns = {"size": list(range(90)), "shop": list("abc") * 30, "sold": ["no", "no", "yes"] * 30}
    pyarrow.parquet.write_table(pyarrow.table(columns), "table.parquet")
    book = openpyxl.Workbook()
    for cells in (list(columns), *zip(*columns.values(), strict=True)):
        book.active.append(cells)
    book.save("table.xlsx")
    for line in (
        "train table.parquet --target sold --enhancement-nodes 20 --save model --report page.html",
        "evaluate model table.xlsx",
        "export model table.onnx",
    ):
        assert main(line.split()) == 0


def other_parties(model, x, y):
    import torch_bls
    from torch_bls import fleet
    from torch_bls.sklearn import BLSClassifier

    with torch_bls.spawn_cloud(transport="http") as cloud:
        solver = torch_bls.OutsourcedRidgeSolver(cloud)
        assert BLSClassifier(enhancement_nodes=30, solver=solver).fit(x, y).score(x, y) > 0.9
    keys = [fleet.Key.generate() for _ in range(2)]
    roster = [key.public for key in keys]
    plan = fleet.Plan(model, roster, roster[:1], epsilon=8)
    sent = [plan.contribute((x.repeat(30, axis=0), y.repeat(30)), key) for key in keys]
    release = plan.release([each.slip for each in sent], keys[0], Path.cwd())
    assert (plan.finish(sent, [release]).predict(x).numpy() == y).mean() > 0.9


def smoke():
    from packaging.version import Version

    for name, _, least in (each.partition(">=") for each in lower_bounds()):
        assert not least or Version(version(name)) == Version(least), name
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        other_parties(*exported_models())
        commands()
    print("The lower bounds work.")


if __name__ == "__main__":
    {"pins": pins, "smoke": smoke}[sys.argv[1]]()
