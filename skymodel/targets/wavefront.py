"""Convex meshes from Wavefront OBJ files."""

from pathlib import Path

import numpy as np

from skymodel.arrays import Array
from skymodel.errors import InputError
from skymodel.files.table import parse_number
from skymodel.files.text import read_text

_DENT_ALLOWED = 0.01  # of the mesh's largest extent


def read_convex_vertices(path: Path) -> Array:
    """The corners of the mesh, in metres. One with hollows is refused, since facets do not shade one another."""
    from scipy.spatial import ConvexHull, QhullError

    vertices, face_centres = _parse(read_text(path), path)
    try:
        hull = ConvexHull(vertices)
    except (QhullError, ValueError):
        raise InputError(f"{path}: holds no solid; an OBJ mesh needs four or more `v` lines not in one plane") from None
    for centre, line in face_centres:
        depth_m = -(hull.equations[:, :3] @ centre + hull.equations[:, 3]).max()
        if depth_m > _DENT_ALLOWED * np.ptp(vertices, axis=0).max():
            raise InputError(
                f"{path}: line {line}: this face lies {depth_m:.3g} m inside the mesh's outline, so the mesh is "
                "not convex; export its convex hull"
            )
    return np.asarray(vertices[hull.vertices])


def _parse(text: str, path: Path) -> tuple[Array, list[tuple[Array, int]]]:
    vertices: list[list[float]] = []
    face_centres = []
    for number, line in enumerate(text.split("\n"), start=1):
        keyword, *words = line.partition("#")[0].split() or [""]
        try:
            if keyword in ("v", "f") and len(words) < 3:
                raise InputError(f"`{keyword}` needs at least three numbers")
            if keyword == "v":
                vertices.append([parse_number(word, "a coordinate") for word in words[:3]])
            elif keyword == "f":
                indices = [int(parse_number(word.partition("/")[0], "a corner")) for word in words]
                if not all(0 < abs(index) <= len(vertices) for index in indices):
                    raise InputError("a corner names a vertex that has not been listed")
                face_centres.append((np.mean([vertices[index - (index > 0)] for index in indices], axis=0), number))
        except InputError as error:
            raise InputError(f"{path}: line {number}: {error}; export the mesh again") from None
    return np.array(vertices).reshape(-1, 3), face_centres
