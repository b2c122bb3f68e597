"""Predictions from what export_for_device.py wrote. This needs only onnxruntime and NumPy."""

import numpy as np
import onnxruntime

rows = np.load("digits.npz")
session = onnxruntime.InferenceSession("digits.onnx")
prediction, probabilities = session.run(None, {"input": rows["x"]})
print(f"accuracy {(prediction == rows['y']).mean():.2%}")
print(f"the first is a {prediction[0]}, with probability {probabilities[0].max():.2f}")
