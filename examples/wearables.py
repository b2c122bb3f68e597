"""From raw recordings, through windows, to a model that is judged by wearer.

The file is an .npz with a row for each step: `x` has the sensors' values, and `activity`, `wearer`
and `recording` say what the step belongs to. Activity 0 is unlabelled.
"""

import argparse

import numpy as np

import torch_bls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("recordings", help="the .npz file")
parser.add_argument("--steps", type=int, default=128, help="of a window")
arguments = parser.parse_args()
raw = dict(np.load(arguments.recordings))

# Windows overlap by half. One is kept if it lies within one recording of one activity.
starts = np.arange(0, len(raw["x"]) - arguments.steps + 1, arguments.steps // 2)
places = starts[:, None] + np.arange(arguments.steps)
is_kept = raw["activity"][starts] > 0
for name in ("activity", "recording"):
    is_kept &= (raw[name][places] == raw[name][starts, None]).all(axis=1)
windows = raw["x"][places[is_kept]].transpose(0, 2, 1)  # (windows, channels, steps)
activity = raw["activity"][starts[is_kept]]
wearer = raw["wearer"][starts[is_kept]]

# Neighbouring windows are nearly copies, so only other wearers can show how good the model is.
is_new = wearer == wearer[-1]
model = torch_bls.fit((windows[~is_new], activity[~is_new]), groups=wearer[~is_new], seed=0)
print(model.report)

accuracy = (model.predict(windows[is_new]).numpy() == activity[is_new]).mean()
print(f"accuracy      {accuracy:.1%} on one more wearer")
broken = windows[is_new].copy()
broken[:, broken.shape[1] // 2 :] = 0
for name, rows in (("as recorded", windows[is_new]), ("with half the channels dead", broken)):
    share = (model.unfamiliarity(rows) > 0.99).double().mean()
    print(f"unfamiliar    {share:.0%} of that wearer's windows, {name}")
