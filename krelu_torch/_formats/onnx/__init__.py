"""ONNX files as plain torch modules."""
