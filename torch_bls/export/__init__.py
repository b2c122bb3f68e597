"""A fitted model as one ONNX file. It needs the `onnx` extra."""
