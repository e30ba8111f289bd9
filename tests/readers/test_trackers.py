"""One movement as each tracker exports it: whole, cut off and damaged."""

import warnings
from pathlib import Path

import c3d
import numpy as np
import pytest
from openpyxl import Workbook

from premov import PremovError
from premov.readers.bids import read_motion
from premov.readers.tracking.formats import read_tracker_tables
from premov.readers.tracking.timestamps import to_track

RATE, N = 50, 24
TIMES_S = np.arange(N) / RATE
ELBOW, WRIST = np.random.default_rng(0).uniform(100, 900, (2, N, 3)).round(3)


def rows(template, separator=","):
    """A line for each frame, with E and W standing for the elbow's and the wrist's three cells."""

    def cells(point):
        return separator.join(f"{value:.3f}" for value in point)

    return "".join(
        template.format(i=i, n=i + 1, t=f"{t:.3f}", E=cells(e), W=cells(w), w=w) + "\n"
        for i, (t, e, w) in enumerate(zip(TIMES_S, ELBOW, WRIST, strict=True))
    )


QUALISYS = (
    f"NO_OF_FRAMES\t{N}\nNO_OF_MARKERS\t2\nFREQUENCY\t{RATE}\nEVENT\tgo\t3\t0.04\n"
    "DATA_INCLUDED\t3D\nMARKER_NAMES\tElbow\tWrist\n"
)
AXES = "\t".join(f"{marker} {axis}" for marker in ("Elbow", "Wrist") for axis in "XYZ")
# Each has its text, the name of the wrist's x, and its unit.
EXPORTS = {
    "plain.csv": (
        "time_s,y,z,wrist_x_mm\n" + rows("{t},{w[1]},{w[2]},{w[0]:.3f}"),
        "wrist_x",
        "mm",
    ),
    "vicon.csv": (
        f"Trajectories\n{RATE}\n,,S:Elbow,,,S:Wrist,,\nFrame,Sub Frame,X,Y,Z,X,Y,Z\n"
        ",,mm,mm,mm,mm,mm,mm\n" + rows("{n},0,{E},{W}"),
        "Wrist_X",
        "mm",
    ),
    "vicon_objects.csv": (
        f"Objects\n{RATE}\n,,Global Angle Pen:Pen,,,,,\nFrame,Sub Frame,RX,RY,RZ,TX,TY,TZ\n"
        ",,rad,rad,rad,mm,mm,mm\n" + rows("{n},0,{E},{W}"),
        "Pen_TX",
        "mm",
    ),
    "qualisys_6d.tsv": (
        f"NO_OF_FRAMES\t{N}\nNO_OF_BODIES\t1\nFREQUENCY\t{RATE}\nDATA_INCLUDED\t6D\n"
        "BODY_NAMES\tPen\nFrame\tTime\tPen X\tY\tZ\tRoll\tPitch\tYaw\tResidual\t"
        + "".join(f"Rot[{i}]\t" for i in range(9))
        + "\n"
        + rows("{n}\t{t}\t{W}\t{E}\t0.5" + "\t{E}" * 3 + "\t", "\t"),
        "Pen_X",
        "mm",
    ),
    "motive.csv": (
        "Format Version,1.23,Take Notes,,Length Units,Centimeters\n\n"
        f",Type{',Marker' * 6}\n,Name{',Arm:Elbow' * 3}{',Arm:Wrist' * 3}\n,ID{',7' * 6}\n"
        f",{',Position' * 6}\nFrame,Time (Seconds),X,Y,Z,X,Y,Z\n" + rows("{i},{t},{E},{W}"),
        "Wrist_Position_X",
        "cm",
    ),
    "qualisys.tsv": (QUALISYS + rows("{E}\t{W}", "\t"), "Wrist_X", "mm"),
    "qualisys_timed.tsv": (QUALISYS + rows("{n}\t{t}\t{E}\t{W}", "\t"), "Wrist_X", "mm"),
    "qualisys_named.tsv": (
        f"{QUALISYS}Frame\tTime\t{AXES}\t\n" + rows("{n}\t{t}\t{E}\t{W}", "\t"),
        "Wrist_X",
        "mm",
    ),
    "markers.trc": (
        "PathFileType\t4\t(X/Y/Z)\tmarkers.trc\nDataRate\tNumFrames\tNumMarkers\tUnits\n"
        f"{RATE}\t{N}\t2\tm\nFrame#\tTime\tElbow\t\t\tWrist\n\t\tX1\tY1\tZ1\tX2\tY2\tZ2\n\n"
        + rows("{n}\t{t}\t{E}\t{W}\t", "\t"),
        "Wrist_X",
        "m",
    ),
    "deeplabcut.csv": (
        f"scorer{',net' * 6}\nindividuals{',ann' * 3}{',bo' * 3}\nbodyparts{',wrist' * 6}\n"
        f"coords{',x,y,likelihood' * 2}\n" + rows("{i},{E},{W}"),
        "bo:wrist_x",
        "px",
    ),
    "unity.csv": ("Time;Elbow;Wrist (m)\n" + rows("{t};({E});({W})", ", "), "Wrist_X", "m"),
    "unity_quoted.csv": ("Time,Elbow,Wrist\n" + rows('{t},"({E})","({W})"'), "Wrist_X", ""),
    "unity_bare.csv": ("Time,Elbow,Wrist\n" + rows("{t},({E}),({W})", ", "), "Wrist_X", ""),
    "unity_named.csv": ("Time,X,Y,Z\n" + rows("{t},({W})", ", "), "X", ""),
    "unity_german.csv": ("Time;Wrist\n" + rows("{t};({W})", ", ").replace(".", ","), "Wrist_X", ""),
    "sub-1/motion/sub-1_tracksys-a_motion.tsv": (rows("{t}\t{w[0]:.3f}"), "x", "m"),
    "markers.c3d": (None, "Wrist_X", "mm"),
    "sheet.xlsx": (None, "x", "mm"),
}


def write(name):
    path, text = Path(name), EXPORTS[name][0]
    if name.endswith("_motion.tsv"):
        path.parent.mkdir(parents=True, exist_ok=True)
        channels = "name\ttype\tunits\nwhen\tLATENCY\tseconds\nx\tPOS\tmeters\n"
        Path(name.replace("_motion", "_channels")).write_text(channels)
    if text:
        path.write_text(text)
    elif path.suffix == ".xlsx":
        book = Workbook()
        for row in [("time_s", "x_mm"), *zip(TIMES_S, WRIST[:, 0], strict=True)]:
            book.active.append(row)
        book.save(path)
    else:
        points = np.zeros((N, 2, 5), np.float32)
        points[..., :3] = np.stack([ELBOW, WRIST], 1)
        points[5, 0, 3] = -1  # the elbow is hidden
        writer = c3d.Writer(point_rate=RATE, analog_rate=4 * RATE)
        writer.add_frames([(p, i + np.array([[0, 0.25, 0.5, 0.75]])) for i, p in enumerate(points)])
        writer.set_point_labels(["Elbow", "Wrist"])
        writer.set_analog_labels(["ramp"])
        with path.open("wb") as file, warnings.catch_warnings(action="ignore"):
            writer.write(file)
    return path


def read(path):
    if path.name.endswith("_motion.tsv"):
        track = read_motion(path)
    else:
        rate = RATE if "deeplabcut" in path.name else None
        track = to_track(read_tracker_tables(path)[0], ticks_per_s=rate)
    column = track.table.index(EXPORTS[path.as_posix()][1], "data.targets")
    return track.times_s, track.table.numbers(column), track.table.units[column]


@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_gives_the_same_times_and_values(name):
    times_s, x, unit = read(write(name))
    np.testing.assert_allclose(times_s, TIMES_S, atol=1e-9)
    np.testing.assert_allclose(x, WRIST[:, 0], atol=1e-4)
    assert unit == EXPORTS[name][2]


def test_motives_seen_marker_comes_before_the_rigid_bodys_idea_of_it():
    path = write("motive.csv")
    text = path.read_text().replace("Elbow", "Wrist")
    path.write_text(text.replace(",Marker", ",Rigid Body Marker", 3))
    np.testing.assert_allclose(read(path)[1], WRIST[:, 0])
    assert read_tracker_tables(path)[0].names[2] == "Arm:Wrist Rigid Body Marker Position X"


@pytest.mark.parametrize("name", ["motive.csv", "qualisys.tsv", "markers.trc", "deeplabcut.csv"])
def test_a_title_may_stand_above_a_trackers_header(name):
    path = write(name)
    path.write_text("Second session\n\n" + path.read_text())
    _, x, unit = read(path)
    assert (x.tolist(), unit) == (WRIST[:, 0].tolist(), EXPORTS[name][2])


def test_qualisys_has_zeros_for_a_hidden_marker_and_may_have_decimal_commas():
    path = Path("qualisys.tsv")
    path.write_text(QUALISYS + rows("0.000\t0.000\t0.000\t{W}", "\t").replace(".", ","))
    table = read_tracker_tables(path)[0]
    assert np.isnan(table.numbers(table.find("Elbow_Y"))).all()
    np.testing.assert_allclose(read(path)[1], WRIST[:, 0])
    path.write_text(path.read_text().replace("Wrist\n0", "Wrist\nabout 0"))
    np.testing.assert_allclose(read(path)[1], WRIST[:, 0])  # no frame is taken for the header


def test_qualisys_frames_that_were_triggered_externally_take_the_users_rate():
    path = Path("qualisys.tsv")
    header = QUALISYS.replace(f"FREQUENCY\t{RATE}", "FREQUENCY\tEXT")
    path.write_text(header + rows("{E}\t{W}", "\t"))
    (table,) = read_tracker_tables(path)
    assert "FREQUENCY EXT" in table.notes[0]
    with pytest.raises(PremovError, match=r"qualisys\.tsv.*data\.ticks_per_s"):
        to_track(table)
    np.testing.assert_allclose(to_track(table, ticks_per_s=RATE).times_s, TIMES_S)
    np.testing.assert_allclose(table.numbers(table.find("Wrist_X")), WRIST[:, 0])


def test_a_rigid_bodys_angles_have_their_unit():
    for name, column, unit in [
        ("qualisys_6d.tsv", "Roll", "deg"),
        ("vicon_objects.csv", "RX", "rad"),
    ]:
        (table,) = read_tracker_tables(write(name))
        assert table.units[table.find(column)] == unit
        np.testing.assert_allclose(table.numbers(table.find(f"Pen_{column}")), ELBOW[:, 0])


@pytest.mark.parametrize("bodies", [("Pen", "Cup"), ("Cup", "Pen")])
@pytest.mark.parametrize("gap", ["", "\t"])
def test_a_rigid_body_that_was_never_seen_is_missing(bodies, gap):
    cells = {"Pen": "\t{W}\t{E}\t0.5" + "\t{E}" * 3, "Cup": "\t" * 16}
    path = Path("bodies.tsv")
    path.write_text(
        f"NO_OF_FRAMES\t{N}\nDATA_INCLUDED\t6D\nBODY_NAMES\t{bodies[0]}\t{bodies[1]}\n"
        + rows("{n}\t{t}" + "".join(cells[body] + gap for body in bodies), "\t")
    )
    (table,) = read_tracker_tables(path)
    np.testing.assert_allclose(table.numbers(table.find("Pen_X")), WRIST[:, 0])
    assert np.isnan(table.numbers(table.find("Cup_X"))).all()


def test_vicons_derivatives_are_columns_of_their_own():
    path = Path("vicon.csv")
    path.write_text(
        f"Trajectories\n{RATE}\n,,S:Wrist,,,,,,,,\nFrame,Sub Frame,X,Y,Z,X',Y',Z',X'',Y'',Z''\n"
        f",{',mm' * 3}{',mm/s' * 3}{',mm/s²' * 3}\n" + rows("{n},0,{W},{E},{i},0,0"),
        "utf-8",
    )
    (table,) = read_tracker_tables(path)
    columns = [table.find(name) for name in ("Wrist_X", "Wrist_X'", "Wrist_X''")]
    assert [table.units[column] for column in columns] == ["mm", "mm/s", "mm/s2"]
    expected = [WRIST[:, 0], ELBOW[:, 0], np.arange(N)]
    np.testing.assert_allclose([table.numbers(column) for column in columns], expected)


def test_c3d_has_hidden_points_and_analog_channels_at_their_own_rate(monkeypatch):
    points, analogs = read_tracker_tables(write("markers.c3d"))
    assert np.flatnonzero(np.isnan(points.numbers(points.find("Elbow_Z")))).tolist() == [5]
    np.testing.assert_allclose(analogs.numbers(1), RATE * to_track(analogs).times_s)
    assert len(analogs.cells) == 4 * N
    monkeypatch.setattr("premov.readers.tracking.c3d.MAX_CELLS", 100)
    with pytest.raises(PremovError, match="more than 100 cells"):
        read_tracker_tables(Path("markers.c3d"))


@pytest.mark.parametrize("name", EXPORTS)
def test_a_cut_file_gives_its_whole_rows_or_a_clear_error(name):
    path = write(name)
    whole, rng, n_read = path.read_bytes(), np.random.default_rng(1), 0
    for length in [*rng.integers(len(whole), size=12), *range(len(whole) - 9, len(whole) + 1)]:
        path.write_bytes(whole[:length])
        try:
            times_s, x, _ = read(path)
        except PremovError as error:
            assert path.name in str(error)
            continue
        n_read += 1
        np.testing.assert_allclose(times_s, TIMES_S[: len(x)], atol=1e-9)
        np.testing.assert_allclose(x, WRIST[: len(x), 0], atol=1e-4)
    assert n_read


@pytest.mark.parametrize("name", EXPORTS)
def test_a_damaged_file_gives_its_other_rows_or_a_clear_error(name):
    path = write(name)
    whole, rng = path.read_bytes(), np.random.default_rng(2)
    for _ in range(20):
        at = rng.integers(len(whole) // rng.choice([1, 4]))  # often in the header
        noise = rng.choice([*b'\0\n\t",;(-9e\xff', rng.integers(256)], rng.integers(1, 4))
        path.write_bytes(whole[:at] + bytes(noise.tolist()) + whole[at + len(noise) :])
        try:
            times_s, x, _ = read(path)
        except PremovError as error:
            assert path.name in str(error)
            continue
        assert (np.diff(times_s) > 0).all()
        if path.suffix != ".c3d":  # where a header's number may be damaged into another
            # No reader can know that a digit was changed, but the damage must stay in its rows.
            assert (abs(x[:, None] - WRIST[:, 0]) < 1e-4).any(1).sum() >= N - 2


@pytest.mark.parametrize(
    ("name", "n_columns", "rate", "start_s", "column", "unit", "first", "last"),
    [
        ("motive.csv", 26, 100, 722.1, "device05_Position_Z", "m", 2.660563, 0.430917),
        ("arm26_elbow_flex.trc", 11, 120, 0, "r_radius_styloid_X", "mm", -13.124683, 231.016756),
        ("deeplabcut.csv", 76, 25, 0, "tr_y", "px", 129.332966, 129.441258),
        ("markers_analogs.c3d", 154, 100, 0, "LATH_X", "mm", 568.444702, 623.751526),
    ],
)
def test_real_exports(real_data, name, n_columns, rate, start_s, column, unit, first, last):
    """The values are as the files' text has them, and as ezc3d reads the C3D."""
    table = read_tracker_tables(Path(real_data, "exports", name))[0]
    track = to_track(table, ticks_per_s=rate if name == "deeplabcut.csv" else None)
    assert (len(table.names), table.units[table.find(column)]) == (n_columns, unit)
    assert (track.times_s[0], 1 / track.step_s) == pytest.approx((start_s, rate))
    assert table.numbers(table.find(column))[[0, -1]] == pytest.approx([first, last])


def test_a_real_c3d_has_its_hidden_points_and_analog_channels(real_data):
    points, analogs = read_tracker_tables(Path(real_data, "exports/markers_analogs.c3d"))
    assert np.isnan(points.cells).sum() == 915
    assert (analogs.cells.shape, set(analogs.units[1:])) == ((11600, 39), {"V"})
    assert 1 / to_track(analogs).step_s == pytest.approx(2000)
    assert analogs.numbers(analogs.find("Voltage.1"))[:2] == pytest.approx(
        [-0.02205157, -0.01991534]
    )
