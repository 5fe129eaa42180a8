"""Walks over the graph: intervals forwards, and back-substitution. No layer is known by name."""
