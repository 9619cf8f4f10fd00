"""A small box, and writers that save it in every format as the usual tools do."""

import struct
from dataclasses import dataclass
from itertools import combinations, permutations, product

import h5py
import meshio
import numpy as np
from scipy.io import netcdf_file
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

BOUNDARIES, REGIONS = {"left wall": 1, "top": 2}, {"soft": 1, "hard": 2}
FACET = {"triangle": "line", "quad": "line", "tetra": "triangle", "hexahedron": "quad"}
# From the manuals of Exodus II and Abaqus, counted from 1 as they are there.
EXODUS_SIDES = {
    "triangle": ["12", "23", "31"],
    "quad": ["12", "23", "34", "41"],
    "tetra": ["124", "234", "143", "132"],
    "hexahedron": ["1265", "2376", "3487", "1584", "1432", "5678"],
}
ABAQUS_FACES = EXODUS_SIDES | {
    "tetra": ["123", "142", "243", "341"],
    "hexahedron": ["1234", "5876", "1562", "2673", "3784", "4851"],
}


@dataclass
class Box:
    """3 × 2 (× 2). The cells with x < 1 are soft; the facets at x = 0 and at the top are tagged."""

    shape: str
    points: np.ndarray
    cells: np.ndarray

    @property
    def dim(self):
        return 2 if FACET[self.shape] == "line" else 3

    @property
    def regions(self):
        return np.where(self.points[self.cells, 0].mean(axis=1) < 1, 1, 2)

    def sides(self, table=None):
        """(cell, side, vertices, tag) of each tagged facet."""
        for (cell, corners), (side, local) in product(
            enumerate(self.cells), enumerate((table or EXODUS_SIDES)[self.shape])
        ):
            vertices = corners[[int(digit) - 1 for digit in local]]
            for tag, axis, position in ((1, 0, 0), (2, self.dim - 1, 2)):
                if (self.points[vertices, axis] == position).all():
                    yield cell, side, vertices, tag

    @property
    def facets(self):
        return [np.array(column) for column in zip(*self.sides(), strict=True)][2:]

    def as_meshio(self, key, facets=True, cells=True):
        blocks = [(self.shape, self.cells, self.regions)] * cells + [(FACET[self.shape], *self.facets)] * facets
        names = {name: np.array([tag, self.dim]) for name, tag in REGIONS.items() if cells}
        names |= {name: np.array([tag, self.dim - 1]) for name, tag in BOUNDARIES.items() if facets}
        data = {key: [block[2].astype(np.int32) for block in blocks]}
        return meshio.Mesh(self.points, [block[:2] for block in blocks], cell_data=data, field_data=names)


def box(shape):
    dim = 2 if FACET[shape] == "line" else 3
    counts = (4, 3, 3)[:dim]
    grid = np.array(list(np.ndindex(counts)))
    if shape in ("triangle", "tetra"):
        patterns = [
            np.cumsum([np.zeros(dim, int), *steps], axis=0) for steps in permutations(np.eye(dim, dtype=int))
        ]
    else:
        square = [(0, 0), (1, 0), (1, 1), (0, 1)]
        patterns = [np.array(square if dim == 2 else [(*xy, z) for z in (0, 1) for xy in square])]
    origins = np.ndindex(tuple(count - 1 for count in counts))
    cells = [np.ravel_multi_index((pattern + origin).T, counts) for origin in origins for pattern in patterns]
    return Box(shape, np.pad(grid, ((0, 0), (0, 3 - dim))).astype(float), np.array(cells))


def gmsh2(box, path, binary=False):
    mesh = box.as_meshio("gmsh:physical")
    mesh.cell_data["gmsh:geometrical"] = [tags + 50 for tags in mesh.cell_data["gmsh:physical"]]
    meshio.gmsh.write(path, mesh, fmt_version="2.2", binary=binary)


def gmsh4(box, path, binary=False):
    def row(layout, *numbers):
        return struct.pack("<" + layout, *numbers) if binary else " ".join(map(str, numbers)).encode() + b"\n"

    def section(name, *rows):
        return b"$%s\n%s%s$End%s\n" % (name, b"".join(rows), b"\n" * binary, name)

    dim, count, (facets, tags) = box.dim, len(box.points), box.facets
    code = {"line": 1, "triangle": 2, "quad": 3, "tetra": 4, "hexahedron": 5}
    blocks = [(dim - 1, tag, code[FACET[box.shape]], facets[tags == tag]) for tag in (1, 2)]
    blocks += [(dim, tag, code[box.shape], box.cells[box.regions == tag]) for tag in (1, 2)]
    names = [
        f'{of} {tag} "{name}"\n'
        for of, group in ((dim - 1, BOUNDARIES), (dim, REGIONS))
        for name, tag in group.items()
    ]
    entities = [row("i6dQiQ", tag + 50, *[0.0] * 6, 1, tag, 0) for _, tag, _, _ in blocks]
    # Node numbers with gaps.
    nodes = [row("Q", 3 * n + 7) for n in range(count)] + [row("3d", *point) for point in box.points]
    elements, total = [], 0
    for of, tag, kind, members in blocks:
        elements.append(row("3iQ", of, tag + 50, kind, len(members)))
        elements += [row(f"{1 + len(v)}Q", total + n + 1, *3 * v + 7) for n, v in enumerate(members)]
        total += len(members)
    path.write_bytes(
        section(b"MeshFormat", b"4.1 1 8\n\1\0\0\0" if binary else b"4.1 0 8\n")
        + f"$PhysicalNames\n4\n{''.join(names)}$EndPhysicalNames\n".encode()
        + section(b"Entities", row("4Q", *(2 * (of >= dim - 1) * (of <= dim) for of in range(4))), *entities)
        + section(b"Nodes", row("4Q", 1, count, 7, 3 * count + 4), row("3iQ", dim, 51, 0, count), *nodes)
        + section(b"Elements", row("4Q", 4, total, 1, total), *elements)
    )


def xdmf(box, path, data_format="XML"):
    mesh = box.as_meshio("marker")
    meshio.xdmf.write(path, mesh, data_format=data_format)
    # Earlier versions of meshio kept the names like this.
    names = "".join(f'<map key="{name}" dim="{dim}">{tag}</map>' for name, (tag, dim) in mesh.field_data.items())
    information = f'<Information Name="Information" Value="4"><![CDATA[<main>{names}</main>]]></Information>'
    path.write_text(path.read_text().replace("</Grid>", information + "</Grid>"))


def xdmf_pair(box, path):
    facets = path.with_name("facets.xdmf")
    meshio.xdmf.write(path, box.as_meshio("name_to_read", facets=False))
    meshio.xdmf.write(facets, box.as_meshio("name_to_read", cells=False))
    return {"facets": facets}


def vtu(box, path, binary=False):
    meshio.vtu.write(path, box.as_meshio("MaterialIDs"), binary=binary)


def legacy_vtk(box, path, binary=False):
    mesh = box.as_meshio("material")
    mesh.field_data = {}
    meshio.vtk.write(path, mesh, binary=binary)


def raw_vtu(box, path):
    """With its data appended as bytes."""
    vtu(box, path)
    reader, writer = vtkXMLUnstructuredGridReader(), vtkXMLUnstructuredGridWriter()
    reader.SetFileName(str(path))
    reader.Update()
    writer.SetInputData(reader.GetOutput())
    writer.SetFileName(str(path))
    writer.EncodeAppendedDataOff()
    writer.Write()


def medit(box, path):
    meshio.medit.write(str(path), box.as_meshio("medit:ref"))


def dolfin_hdf5(box, path):
    """Like DOLFIN, it lists every facet, with 0 for the unmarked ones."""
    marked = {frozenset(vertices): tag for *_, vertices, tag in box.sides()}
    facets = sorted({facet for cell in box.cells for facet in combinations(sorted(cell), box.dim)})
    kinds = ["interval", "triangle", "tetrahedron"]
    groups = {
        "mesh": (box.cells, None),
        "domains": (box.cells, box.regions),
        "boundaries": (np.array(facets), [marked.get(frozenset(facet), 0) for facet in facets]),
    }
    with h5py.File(path, "w") as file:
        for name, (vertices, values) in groups.items():
            file[f"{name}/coordinates"], file[f"{name}/topology"] = box.points[:, : box.dim], np.sort(vertices)
            file[f"{name}/topology"].attrs["celltype"] = np.bytes_(kinds[vertices.shape[1] - 2])
            if values is not None:
                file[f"{name}/values"] = np.array(values, dtype=np.uint64)


def dolfin_xml(box, path):
    def listed(parent, child, rows, more=""):
        lines = [f"<{child} " + " ".join(f'{key}="{value}"' for key, value in row.items()) + "/>\n" for row in rows]
        return f'<{parent} size="{len(lines)}"{more}>\n{"".join(lines)}</{parent}>\n'

    def collection(dim, rows):
        values = [dict(zip(("cell_index", "local_entity", "value"), row, strict=True)) for row in rows]
        return listed("mesh_value_collection", "value", values, f' type="uint" dim="{dim}"')

    kind, cells = "tetrahedron" if box.dim == 3 else "triangle", np.sort(box.cells)
    marked = {frozenset(vertices): tag for *_, vertices, tag in box.sides()}
    tags = [
        (n, i, marked.get(frozenset(np.delete(cell, i)), 2**64 - 1))
        for n, cell in enumerate(cells)
        for i in range(len(cell))
    ]
    points = [{"index": n} | dict(zip("xyz"[: box.dim], x, strict=False)) for n, x in enumerate(box.points)]
    corners = [{"index": n} | {f"v{i}": v for i, v in enumerate(cell)} for n, cell in enumerate(cells)]
    domains = collection(box.dim, [(n, 0, tag) for n, tag in enumerate(box.regions)])
    body = listed("vertices", "vertex", points) + listed("cells", kind, corners) + f"<domains>{domains}</domains>"
    path.write_text(
        f'<?xml version="1.0"?>\n<dolfin><mesh celltype="{kind}" dim="{box.dim}">\n{body}</mesh></dolfin>\n'
    )
    facets = path.with_name("facets.xml")
    facets.write_text(f"<dolfin><mesh_function>{collection(box.dim - 1, tags)}</mesh_function></dolfin>")
    return {"facets": facets}


def exodus(box, path, hdf5=False, kind=None, faces=0, axes=None, more=None):
    """The left wall is a side set, counted after so many `faces`, and the top a node set."""

    def letters(names):
        return np.array([name.encode().ljust(33, b"\0") for name in names]).view("S1").reshape(-1, 33)

    box = Box(box.shape, box.points, box.cells[np.argsort(box.regions, kind="stable")])
    left, (facets, tags) = np.array([side[:2] for side in box.sides() if side[3] == 1]) + 1, box.facets
    arrays = {f"coord{'xyz'[axis]}": box.points[:, axis] for axis in range(axes or box.dim)}
    integers = {f"connect{tag}": box.cells[box.regions == tag] + 1 for tag in (1, 2)}
    integers |= {"eb_prop1": [1, 2], "ss_prop1": [1], "elem_ss1": left[:, 0], "side_ss1": left[:, 1] + faces}
    integers |= {"ns_prop1": [2], "node_ns1": np.unique(facets[tags == 2]) + 1}
    arrays |= {name: np.array(values, dtype=np.int32) for name, values in integers.items()}
    arrays |= {"eb_names": letters(REGIONS), "ss_names": letters(["left wall"]), "ns_names": letters(["top"])}
    arrays |= {name: letters(each) if name.startswith("name") else each for name, each in (more or {}).items()}
    kind = kind or {"triangle": "TRI3", "quad": "QUAD4", "tetra": "TETRA", "hexahedron": "HEX8"}[box.shape]
    with h5py.File(path, "w") if hdf5 else netcdf_file(path, "w", version=2) as file:
        for name, values in arrays.items():
            if hdf5:
                file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_(kind)
                continue
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, size in zip(axes, values.shape, strict=True):
                file.createDimension(axis, size)
            variable = file.createVariable(name, values.dtype, axes)
            variable[:], variable.elem_type = values, kind


def abaqus(box, path):
    """The left wall is a surface, and the top a node set."""

    def rows(table):
        return "".join(", ".join(map(str, row)) + "\n" for row in table)

    kind = {"triangle": "CPE3", "quad": "CPE4P", "tetra": "C3D4", "hexahedron": "C3D8R"}[box.shape]
    facets, tags = box.facets
    deck = "*Heading\n** a comment\n*Part, name=box\n*Node\n" + rows(
        (n + 1, *x[: box.dim]) for n, x in enumerate(box.points)
    )
    deck += f"*Element, type={kind}\n" + rows((n + 1, *cell + 1) for n, cell in enumerate(box.cells))
    for name, tag in REGIONS.items():
        deck += f"*Elset, elset={name}\n" + rows([np.flatnonzero(box.regions == tag) + 1])
    deck += '*Surface, type=ELEMENT, name="left wall"\n'
    deck += rows((cell + 1, f"S{side + 1}") for cell, side, _, tag in box.sides(ABAQUS_FACES) if tag == 1)
    path.write_text(deck + "*NSET, NSET=top\n" + rows([np.unique(facets[tags == 2]) + 1]) + "*End Part\n")
