"""Convex meshes from Wavefront OBJ files.

The file is parsed here rather than by trimesh so that its size is bounded first, and every error names its line.
"""

import re
from array import array
from pathlib import Path

import numpy as np

from skymodel.arrays import Array
from skymodel.errors import InputError
from skymodel.files.cells import parse_number
from skymodel.files.text import read_text
from skymodel.targets.shapes import MAX_FACETS

# These two bound the time and memory that reading a file may take.
MAX_VERTICES = 1_000_000
MAX_FACES = 2_000_000
MAX_CORNERS = 2 * MAX_FACETS  # of the convex hull: as many as a shape's `vertices` may list

_MAX_COORDINATE = 1e9  # far beyond any spacecraft in any unit, and far short of overflow
_MAX_DENT_FRACTION = 0.01  # of the mesh's largest extent: allows for rounded coordinates and warped faces
_FACES_PER_BATCH = 1000  # bounds the size of the table of faces against the hull's planes

# The columns of a parsed face.
_CENTRE = slice(0, 3)
_LINE_NUMBER = 3


def read_convex_vertices(path: Path) -> Array:
    """The corners of the convex mesh in the file at `path`, in metres, shape (n, 3).

    Raises:
        InputError: If the file is malformed or too large, or if the mesh has hollows, since facets do not shade one
            another.
    """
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

    # The mesh is convex if the centre of every face lies on its hull.
    max_depth_m = _MAX_DENT_FRACTION * np.ptp(vertices, axis=0).max()
    plane_normals = hull.equations[:, :3]
    plane_offsets_m = hull.equations[:, 3]
    for batch in np.array_split(faces, len(faces) // _FACES_PER_BATCH + 1):
        depths_m = -(batch[:, _CENTRE] @ plane_normals.T + plane_offsets_m).max(axis=1)
        dents = np.flatnonzero(depths_m > max_depth_m)
        if len(dents):
            first = dents[0]
            raise InputError(
                f"{path}: line {batch[first, _LINE_NUMBER]:.0f}: this face lies {depths_m[first]:.3g} m inside the "
                "mesh's outline, so the mesh is not convex; export its convex hull"
            )
    return np.asarray(vertices[hull.vertices])


def _parse(text: str, path: Path) -> tuple[Array, Array]:
    """The vertices, shape (n, 3), and each face's centre and line number, shape (m, 4)."""
    for keyword, name, limit in (("v", "vertices", MAX_VERTICES), ("f", "faces", MAX_FACES)):
        if sum(1 for _ in re.finditer(rf"^[ \t]*+{keyword}\s", text, re.MULTILINE)) > limit:
            raise InputError(f"{path}: has more than the limit of {limit:,} {name}; export its convex hull")

    vertices: list[list[float]] = []
    faces = array("d")
    statement: list[str] = []  # its words so far; a backslash continues it on the next line
    for line_number, line in enumerate(text.split("\n"), start=1):
        content = line.partition("#")[0].rstrip()
        statement += content.removesuffix("\\").split()
        if not statement or (content.endswith("\\") and statement[0] in ("v", "f")):
            continue
        keyword, *words = statement
        statement = []
        try:
            if keyword in ("v", "f") and len(words) < 3:
                raise InputError(f"`{keyword}` needs at least three numbers")
            if keyword == "v":
                vertices.append(_vertex(words))
            elif keyword == "f":
                faces.extend([*_face_centre(words, vertices), line_number])
        except InputError as error:
            raise InputError(f"{path}: line {line_number}: {error}; export the mesh again") from None
    return np.array(vertices).reshape(-1, 3), np.array(faces).reshape(-1, 4)


def _vertex(words: list[str]) -> list[float]:
    coordinates = [parse_number(word, "a coordinate") for word in words[:3]]
    if max(map(abs, coordinates)) > _MAX_COORDINATE:
        raise InputError(f"a coordinate is beyond {_MAX_COORDINATE:g}")
    return coordinates


def _face_centre(words: list[str], vertices: list[list[float]]) -> list[float]:
    # A corner is written vertex/texture/normal. Vertices count from 1, or backward from -1.
    indices = [int(parse_number(word.partition("/")[0], "a corner")) for word in words]
    if not all(0 < abs(index) <= len(vertices) for index in indices):
        raise InputError("a corner names a vertex that has not been listed")
    corners = [vertices[index - 1 if index > 0 else index] for index in indices]
    return [sum(coordinates) / len(corners) for coordinates in zip(*corners, strict=True)]
