"""The facets of a group's hull, by cdd."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Facets(NamedTuple):
    """``normals @ (x, z) <= limits``, with ``normals`` ``[facets, 2 k]``."""

    normals: np.ndarray
    limits: np.ndarray


def lifted(vertices: np.ndarray) -> np.ndarray:
    """The distinct points ``(v, relu(v))``."""
    vertices = np.unique(vertices, axis=0)
    return np.concatenate([vertices, np.maximum(vertices, 0)], 1)


def hull_facets(vertices: np.ndarray) -> Facets | None:
    """The facets around the lifted ``vertices`` ``[count, k]``, or ``None`` if cdd fails.

    cdd can lose facets or misplace them without a word, so only their directions are trusted.
    Each limit is the greatest value over the vertices, which makes any direction valid.
    """
    import cdd

    points = lifted(vertices)
    unit = np.tile(np.abs(vertices).max(0).clip(min=1e-300), 2)
    # The vertices come in near twins wherever planes all but meet, and those trip cdd up.
    scaled = points / unit
    apart = np.abs(scaled[:, None] - scaled).max(2) > 2e-5
    scaled = scaled[~np.tril(~apart, -1).any(1)]
    rows = np.concatenate([np.ones((len(scaled), 1)), scaled], 1).tolist()
    for order in (cdd.RowOrderType.LEX_MIN, cdd.RowOrderType.MAX_CUTOFF):
        try:
            matrix = cdd.matrix_from_array(rows, rep_type=cdd.RepType.GENERATOR)
            found = cdd.copy_inequalities(cdd.polyhedron_from_matrix(matrix, order))
        except RuntimeError:
            continue
        normals = -np.array(found.array).reshape(-1, 1 + len(unit))[:, 1:]
        normals = np.concatenate([normals, -normals[sorted(found.lin_set)]])
        normals = normals[np.isfinite(normals).all(1) & normals.any(1)]
        if len(normals):
            normals = normals / np.abs(normals).max(1, keepdims=True) / unit
            return Facets(normals, (normals @ points.T).max(1))
    return None
