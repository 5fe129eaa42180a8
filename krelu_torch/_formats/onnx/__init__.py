"""ONNX files as plain torch modules. Importing this package registers all operators."""

from . import operators, spatial

__all__ = ["operators", "spatial"]
