"""Convex meshes from Wavefront OBJ files."""

import re
from array import array
from pathlib import Path

import numpy as np

from skymodel.arrays import Array
from skymodel.errors import InputError
from skymodel.files.cells import parse_number
from skymodel.files.text import read_text
from skymodel.targets.shapes import MOST_FACETS

MAX_VERTICES = 1_000_000
MAX_FACES = 2_000_000
MAX_CORNERS = 2 * MOST_FACETS
_FARTHEST = 1e9
_DENT_ALLOWED = 0.01  # of the mesh's largest extent


def read_convex_vertices(path: Path) -> Array:
    """The corners of the mesh, in metres. One with hollows is refused, since facets do not shade one another."""
    from scipy.spatial import ConvexHull, QhullError

    vertices, faces = _parse(read_text(path), path)
    try:
        hull = ConvexHull(vertices)
    except (QhullError, ValueError):
        raise InputError(f"{path}: holds no solid; an OBJ mesh needs four or more `v` lines not in one plane") from None
    if len(hull.vertices) > MAX_CORNERS:
        raise InputError(
            f"{path}: its outline has {len(hull.vertices):,} corners, beyond the limit of {MAX_CORNERS:,}; decimate it"
        )
    allowed_m = _DENT_ALLOWED * np.ptp(vertices, axis=0).max()
    for part in np.array_split(faces, len(faces) // 1000 + 1):
        depths_m = -(part[:, :3] @ hull.equations[:, :3].T + hull.equations[:, 3]).max(axis=1)
        if len(dents := np.flatnonzero(depths_m > allowed_m)):
            raise InputError(
                f"{path}: line {part[dents[0], 3]:.0f}: this face lies {depths_m[dents[0]]:.3g} m inside the mesh's "
                "outline, so the mesh is not convex; export its convex hull"
            )
    return np.asarray(vertices[hull.vertices])


def _parse(text: str, path: Path) -> tuple[Array, Array]:
    """The vertices, and each face's centre followed by its line."""
    for keyword, name, most in (("v", "vertices", MAX_VERTICES), ("f", "faces", MAX_FACES)):
        if sum(1 for _ in re.finditer(rf"^[ \t]*+{keyword}\s", text, re.MULTILINE)) > most:
            raise InputError(f"{path}: has more than the limit of {most:,} {name}; export its convex hull")
    vertices: list[list[float]] = []
    faces = array("d")
    carried = list[str]()
    for number, line in enumerate(text.split("\n"), start=1):
        content = line.partition("#")[0].rstrip()
        carried += content.removesuffix("\\").split()
        if not carried or (content.endswith("\\") and carried[0] in ("v", "f")):
            continue
        keyword, *words = carried
        carried = []
        try:
            if keyword in ("v", "f") and len(words) < 3:
                raise InputError(f"`{keyword}` needs at least three numbers")
            if keyword == "v":
                vertices.append([parse_number(word, "a coordinate") for word in words[:3]])
                if max(map(abs, vertices[-1])) > _FARTHEST:
                    raise InputError(f"a coordinate is beyond {_FARTHEST:g}")
            elif keyword == "f":
                indices = [int(parse_number(word.partition("/")[0], "a corner")) for word in words]
                if not all(0 < abs(index) <= len(vertices) for index in indices):
                    raise InputError("a corner names a vertex that has not been listed")
                corners = (vertices[index - (index > 0)] for index in indices)
                faces.extend([*(sum(axis) / len(indices) for axis in zip(*corners, strict=True)), number])
        except InputError as error:
            raise InputError(f"{path}: line {number}: {error}; export the mesh again") from None
    return np.array(vertices).reshape(-1, 3), np.array(faces).reshape(-1, 4)
