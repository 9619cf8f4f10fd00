import csv
import re

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from biotfd import (
    BDFStepper,
    BiotProblem,
    Displacement,
    Network,
    ParaViewWriter,
    Recorder,
    Solid,
    plot_field,
    plot_history,
    write_csv,
)
from biotfd.output.sections import cross_section, linear_pieces
from support import footing, polynomial_solution, read_series, square, with_moving_boundaries

ODD_NAMES = ['a<b> & "c"', "päri, véneux", "=1+1", "$x^$", "_hidden"]


def test_probes_and_integrals_follow_the_exact_solution():
    exact = polynomial_solution()
    problem = with_moving_boundaries(exact)
    recorder = Recorder(
        problem,
        probes={"inside": (0.3, 0.6), "corner": (1, 1), "twin": (0.3, 0.6)},
        integrals={"mean": problem.pressures["a"] * fd.dx, "swelling": problem.volume_change},
        extra={"stress": problem.stress(effective=True)},
    )
    for _ in BDFStepper(problem, 5, 1 / 64).sample([0, 0.33, 0.5]):
        recorder.record()
    table, t = recorder.table, np.array([0, 0.33, 0.5])
    expected = {
        "t": t,
        "a@inside": 0.7 * np.cos(2 * t),
        "a@twin": 0.7 * np.cos(2 * t),
        "b@corner": np.sin(t + 0.5),
        "displacement_y@inside": 0.54 * np.exp(-t),
        "stress_xy@corner": 0.7 * (np.sin(2 * t + 1) + np.exp(-t)),
        "mean": np.cos(2 * t),
        "swelling": np.sin(2 * t + 1) + 1.5 * np.exp(-t),
    }
    np.testing.assert_allclose(table[list(expected)], pd.DataFrame(expected), rtol=1e-6)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("two columns.*'t'", {"integrals": {"t": lambda: 0}}),
        ("integral 'p' must be a form", {"integrals": {"p": fd.SpatialCoordinate(square())[0]}}),
        ("probe 'a' needs 2", {"probes": {"a": (0, 0, 0)}}),
        ("mappings from names", {"probes": [(0, 0)]}),
    ],
)
def test_a_recorder_refuses(message, options):
    with pytest.raises((TypeError, ValueError), match=message):
        Recorder(footing(), **options)


def test_the_series_holds_the_fields_at_the_chosen_times(tmp_path):
    problem = with_moving_boundaries(polynomial_solution())
    writer = ParaViewWriter(problem, tmp_path / "ö & ü" / "run.pvd", extra={"flux": problem.darcy_flux("b")})
    for _ in BDFStepper(problem, 4, 1 / 32).sample([0, 0.3, 0.5]):
        writer.write()
    series = read_series(tmp_path / "ö & ü" / "run.pvd")
    assert list(series) == [0, 0.3, 0.5]
    for t, arrays in series.items():
        x, y, _ = arrays["points"].T
        assert arrays["a"] == pytest.approx(np.cos(2 * t) * (1 + x - y), abs=1e-4)
        assert arrays["flux"][:, 1] == pytest.approx(-0.1 * np.sin(t + 0.5), abs=1e-4)


def test_a_resumed_series_drops_what_lies_ahead(tmp_path):
    problem, path = footing(), tmp_path / "run.pvd"

    def write(start, times, resume):
        problem.time.assign(start)
        writer = ParaViewWriter(problem, path, resume=resume)
        for t in times:
            problem.time.assign(t)
            problem.pressure.assign(10 * start + t)
            writer.write()
        return {t: arrays["pressure"][0] for t, arrays in read_series(path).items()}

    assert write(0, [0, 1, 2, 3], resume=True) == {0: 0, 1: 1, 2: 2, 3: 3}
    assert write(2, [2.5], resume=True) == {0: 0, 1: 1, 2: 2, 2.5: 22.5}
    assert write(1, [1, 4], resume=True) == {0: 0, 1: 11, 4: 14}
    assert write(1, [5], resume=False) == {5: 15}


def test_names_stay_plain_text(tmp_path):
    networks = dict.fromkeys(ODD_NAMES, Network(0.1, 1, 1))
    problem = BiotProblem(square(), Solid(1, 1), networks, bcs=[Displacement(3, 0)])
    ParaViewWriter(problem, tmp_path / "run.pvd").write()
    assert set(ODD_NAMES) < set(read_series(tmp_path / "run.pvd")[0])

    recorder = Recorder(problem, probes={"x": (0, 0)}, integrals={"@SUM(A1)": lambda: -1})
    recorder.record()
    write_csv(recorder.table, tmp_path / "new" / "table.csv")
    header, row = csv.reader((tmp_path / "new" / "table.csv").read_text(encoding="utf-8").splitlines())
    assert header[3:] == ['a<b> & "c"@x', "päri, véneux@x", "'=1+1@x", "$x^$@x", "_hidden@x", "'@SUM(A1)"]
    assert row[-1] == "-1.0"
    panels = plot_history(recorder.table, path=tmp_path / "history.png").figure.axes
    assert sum(len(panel.get_legend().texts) for panel in panels) == len(header) - 1
    assert plot_field(problem.pressures["$x^$"], path=tmp_path / "field.png").collections


def test_a_csv_keeps_all_digits_and_a_named_index(tmp_path):
    table = pd.DataFrame({"x": [1 / 3, np.nan], "n": [1, 2]}, index=pd.Index(["a", "b"], name="network"))
    write_csv(table, tmp_path / "table.csv")
    assert pd.read_csv(tmp_path / "table.csv", index_col="network").equals(table)


@pytest.mark.parametrize(
    "build",
    [
        lambda: fd.UnitCubeMesh(2, 2, 2),
        lambda: fd.UnitCubeMesh(2, 2, 2, hexahedral=True),
        lambda: fd.ExtrudedMesh(square(2), 2),
    ],
    ids=["tetrahedra", "hexahedra", "prisms"],
)
@pytest.mark.parametrize("height", [0.3, 0.5])
def test_a_cut_covers_the_plane_with_the_right_values(build, height):
    mesh = build()
    x, y, z = fd.SpatialCoordinate(mesh)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(x + 2 * y + 3 * z)
    triangles = cross_section(linear_pieces(mesh, field), 1, height)
    assert abs(np.linalg.det(triangles[:, 1:, :2] - triangles[:, :1, :2])).sum() / 2 == pytest.approx(1)
    assert triangles[..., 2] == pytest.approx(triangles[..., 0] + 2 * height + 3 * triangles[..., 1])
    assert plot_field(field, cut=("x", 0), length_unit=("mm", 1e-3)).get_xlim() == pytest.approx((0, 1000))


def colour_at(ax, path, point):
    pixels = imread(path)
    column, row = ax.figure.transFigure.inverted().transform(ax.transData.transform(point)) * pixels.shape[1::-1]
    return pixels[-int(row), int(column)]


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_the_picture_shows_the_field(tmp_path, quadrilateral):
    x, y = fd.SpatialCoordinate(fd.UnitSquareMesh(2, 2, quadrilateral=quadrilateral))
    ax = plot_field(fd.as_vector([3 * x * y, 4 * x * y]), path=(path := tmp_path / "field.png"))
    for point in [(0.2, 0.3), (0.9, 0.4), (0.8, 0.8)]:
        assert colour_at(ax, path, point) == pytest.approx(ax.collections[0].to_rgba(5 * np.prod(point)), abs=0.04)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(("low", "high"), [(1, 3), (1e-18, 1e-12), (0.1, 0.7), (5, 5)])
def test_plateaus_at_the_ends_of_the_scale_are_coloured_and_the_aspect_is_true(tmp_path, low, high, log):
    mesh = fd.RectangleMesh(4, 1, 20, 1)
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    field.interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[0] < 10, fd.Constant(low), fd.Constant(high)))
    ax = plot_field(field, log=log, path=(path := tmp_path / "field.png"))
    for x, value in ((3, low), (17, high)):
        assert colour_at(ax, path, (x, 0.5)) == pytest.approx(ax.collections[0].to_rgba(value), abs=0.04)
    assert np.divide(*ax.get_window_extent().size) == pytest.approx(20)


def test_zoom_limits_the_deformed_shape_and_arrows(tmp_path):
    x, y = fd.SpatialCoordinate(square(8))
    path, millimetres = tmp_path / "field.png", ("mm", 1e-3)
    ax = plot_field(x, zoom=((0, 0.5), (0.25, 0.5)), limits=(0.2, None), length_unit=millimetres, path=path)
    assert [*ax.get_xlim(), *ax.get_ylim(), *ax.collections[0].get_clim()] == pytest.approx(
        [0, 500, 250, 500, 0.2, 0.5]
    )
    assert colour_at(ax, path, (50, 400)) == pytest.approx(ax.collections[0].to_rgba(0.2), abs=0.04)

    ax = plot_field(x, deformed=fd.as_vector([x, -y / 2]), path=path)
    filled, outline = ax.collections
    assert colour_at(ax, path, (1.6, 0.2)) == pytest.approx(filled.to_rgba(0.8), abs=0.04)
    assert (colour_at(ax, path, (0.5, 0.8)) == 1).all()
    assert sum(np.linalg.norm(np.diff(each, axis=0)) for each in outline.get_segments()) == pytest.approx(4)

    x, y, z = fd.SpatialCoordinate(fd.UnitCubeMesh(3, 3, 3))
    arrows = plot_field(x, cut=("y", 0.4), arrows=fd.as_vector([-z, 7, x]), path=path).collections[1]
    assert arrows.N > 20 and pytest.approx(0, abs=1e-12) == arrows.U * arrows.X + arrows.V * arrows.Y
    assert (arrows.V > 0).all()


def test_each_quantity_of_a_history_has_its_panel(tmp_path):
    names = ["t", "displacement_x@a", "displacement_y@a", "pressure@a", "displacement_x@b", "pressure@b", "volume"]
    table = pd.DataFrame(np.arange(21).reshape(3, 7), columns=names)
    panels = plot_history(table, log_time=True, path=tmp_path / "history.png").figure.axes
    assert {each.get_ylabel(): len(each.lines) for each in panels} == {
        "displacement": 3,
        "pressure": 2,
        "volume": 1,
    }
    assert all(each.get_xscale() == "log" and len(each.lines[0].get_xdata()) == 2 for each in panels)
    assert len(plot_history(table, ax=Figure().subplots()).lines) == 6


def test_plots_refuse_what_they_cannot_show():
    x = fd.SpatialCoordinate(fd.UnitCubeMesh(1, 1, 1))
    cases = {
        "z = 2 misses the mesh": lambda: plot_field(x[0], cut=("z", 2)),
        "unknown axis": lambda: plot_field(x[0], cut=("w", 0)),
        "not finite": lambda: plot_field(fd.sqrt(x[0] - 2)),
        "zoom misses": lambda: plot_field(x[0], zoom=((2, 3), (0, 1))),
        "zoom must hold": lambda: plot_field(x[0], zoom=(0, 1)),
        "limits must rise": lambda: plot_field(x[0], limits=(1, 0)),
        "needs a positive value": lambda: plot_field(-x[0], log=True),
        "arrows must be a vector field": lambda: plot_field(x[0], arrows=x[0]),
        "3D meshes only": lambda: plot_field(footing().pressure, cut=("z", 0)),
        "unknown column 'q'; choose from t, p": lambda: plot_history(pd.DataFrame({"t": [0], "p": [1]}), "q"),
        "must end in .pvd": lambda: ParaViewWriter(footing(), "run.vtu"),
    }
    for message, case in cases.items():
        with pytest.raises(ValueError, match=re.escape(message)):
            case()


def test_twenty_probes_leave_room_for_their_curves_and_can_be_told_apart(tmp_path):
    recorder = Recorder(footing(), probes={f"well {index}": (index / 20, 0.5) for index in range(20)})
    recorder.record()
    figure = plot_history(recorder.table, path=tmp_path / "history.png").figure
    (legend,) = figure.legends
    assert [text.get_text() for text in legend.texts] == [f"well {index}" for index in range(20)]
    assert sum(ax.get_position().height for ax in figure.axes) > 0.75
    for ax in figure.axes:
        assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 20
        assert not legend.get_window_extent().overlaps(ax.get_window_extent())


def test_the_labels_of_rows_are_written_unless_they_only_count(tmp_path):
    table = pd.DataFrame({"p": [1.0, 3.0]})
    for each, width in ((table.describe(), 2), (table[1:], 1)):
        write_csv(each, tmp_path / "table.csv")
        assert pd.read_csv(tmp_path / "table.csv").shape == (len(each), width)


def test_a_dollar_is_text_in_every_path_and_label(tmp_path, monkeypatch):
    monkeypatch.setenv("x", "other")
    folder = tmp_path / "${x} $_$"
    stepper = BDFStepper(problem := footing(), 1, 0.5)
    stepper.advance()
    stepper.save(folder / "${y}.h5")
    (other := BDFStepper(footing(), 1, 0.5)).restore(folder / "${y}.h5")
    ParaViewWriter(problem, folder / "${x}.pvd").write()
    ax = plot_field(problem.pressure, label="$_$", length_unit=("$_$", 1), path=folder / "${x}.png")
    plot_history(pd.DataFrame({"t": [0, 1], "$_$": [1, 2]}), path=folder / "$_$.png")
    assert other.t == 0.5 and list(read_series(folder / "${x}.pvd")) == [0.5] and "_" in ax.get_xlabel()
    assert [each.name for each in tmp_path.iterdir()] == [folder.name]
