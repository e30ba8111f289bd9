"""A table reads the same however it was saved, or the message names the cause."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from premov import PremovError, limits
from premov.readers.tracking.formats import read_tracker_tables
from premov.readers.tracking.timestamps import to_track

HEADERS = {
    1: [("time_s", "x_cm"), (" Time (s) ", " X (cm)"), ("TIME [s]", "X [cm]"), ("t", "x in cm")],
    1000: [("time_ms", "x_cm"), ("Time (ms)", "X (cm) "), ("timestamp [ms]", "x  (cm)")],
}


def read(path):
    track = to_track(read_tracker_tables(path)[0])
    return track.times_s, track.table.numbers(track.table.index("x", "data.targets")), track.table


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_every_saved_form_gives_the_same_values(tmp_path_factory, data):
    def any_of(*options):
        return data.draw(st.sampled_from(options))

    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    n, ticks = data.draw(st.integers(8, 60)), any_of(*HEADERS)
    times_s = np.cumsum(rng.uniform(0.01, 0.03, n)).round(5)
    x = (any_of(1, 100, 10_000) * rng.normal(size=n)).round(4)
    x[rng.integers(n, size=any_of(0, 2))] = np.nan
    separator, mark = any_of(
        (",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (", ", ".")
    )
    missing, quote = any_of("", "NaN", "NA", "#N/A"), any_of("", '"')

    def cell(value):
        return missing if np.isnan(value) else f"{value:.5f}".replace(".", mark)

    rows = [
        [cell(t * ticks), cell(v), any_of("Grüße", "left")] for t, v in zip(times_s, x, strict=True)
    ]
    lines = [
        separator.join(quote + text + quote for text in row)
        for row in [[*any_of(*HEADERS[ticks]), "label"], *rows]
    ]
    lines.insert(any_of(1, 5, n + 1), any_of("", separator * 2))
    title = any_of(
        [], ["Reach task, subject 3"], ["Exported 2024-05-31", ""], [f"Rate{separator}60"]
    )
    path = tmp_path_factory.getbasetemp() / any_of("hand.csv", "hand.tsv", "HAND.TXT")
    encoding = any_of("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")
    path.write_bytes(
        (any_of("\n", "\r\n", "\r").join(title + lines) + any_of("", "\n")).encode(encoding)
    )

    found_s, found_x, table = read(path)
    np.testing.assert_allclose(found_s, times_s, atol=1e-9)
    np.testing.assert_array_equal(found_x, x)
    assert table.units[1] == "cm"
    assert table.labels(2).tolist() == [row[2] for row in rows]


def test_a_workbook_reads_like_its_csv(tmp_path):
    book = Workbook()
    for row in [["Session 2"], [], ["Time (ms)", "X (mm)"], [0, 1.5], [10, None], [20, -3]]:
        book.active.append(row)
    book.save("hand.xlsx")
    times_s, x, table = read(tmp_path / "hand.xlsx")
    np.testing.assert_array_equal([times_s, x], [[0, 0.01, 0.02], [1.5, np.nan, -3]])
    assert table.units[1] == "mm"


def test_a_vicon_export_gives_marker_names_units_and_times(real_data):
    path = real_data / "formats/tables/markers.csv"
    track = to_track(read_tracker_tables(path)[0])
    column = track.table.index("gauche_ext y", "data.targets")
    assert track.table.units[column] == "mm"
    assert track.table.numbers(column)[0] == float(path.read_text().splitlines()[5].split(",")[3])
    np.testing.assert_allclose(track.times_s, np.arange(580) / 100)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,x\n0,1\n17,2\n33,3\n", "unit of time .* is unclear"),
        ("time_s,x\n0.1,1\n0.3,2\n0.2,3\n", 'line 4, column time_s: "0.2" goes back in time'),
        ('time_s,x\n0.1,"1,234"\n0.2,"2,345"\n0.3,7\n', "may mark decimals or thousands"),
        ("time_s,x\n0,1,5\n0,2,6\n0,3,7\n", "more cells than the header"),
        ("time_s,x\n0.1,1\n0.2,lost\n0.3,2\n0.4,2\n0.5,1\n", 'line 3, column x: "lost"'),
        ("0.1,1\n0.2,2\n0.3,3\n", "no header"),
        ("time_s,x,X (cm),x\n0.1,1,1,1\n0.2,2,2,2\n", "could each be column x"),
        ("pc_time,sensor_time,x\n0.1,1,1\n0.2,2,2\n", "several time columns"),
        ("", "is empty"),
    ],
)
def test_an_ambiguous_table_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "hand.csv").write_text(text)
    with pytest.raises(PremovError, match=cause) as refusal:
        read(tmp_path / "hand.csv")
    assert "hand.csv" in str(refusal.value)


def test_a_table_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "hand.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(PremovError, match="more than 2,000,000,000 bytes"):
        read(tmp_path / "hand.csv")


def table_of(text, encoding="utf-8"):
    Path("hand.csv").write_bytes(text.encode(encoding))
    return read_tracker_tables(Path("hand.csv"))[0]


def column_of(cells, separator=",", step="{}"):
    """A table of a time and these cells, with no final line break."""
    rows = [f"{step.format(i)}{separator}{cell}" for i, cell in enumerate(cells)]
    return table_of("\n".join([f"time_ms{separator}x", *rows]))


@pytest.mark.parametrize(
    ("cells", "last"),
    [
        (["0.25", "0.75", "1.25", "1.5"], 1.5),
        (["0.25"] * 300 + ["1"], 1),
        (["0.30000000000000004", "0.123456789012", "0.0"], 0),
        (["102", "101", "100", "99"], 99),
        (["-1", "-1", "-1", "0"], 0),
        (["1.250", "1.500", "NaN"], np.nan),
        (["1.250", "", "1.500", ""], np.nan),
        (["12", "13", ""], np.nan),
    ],
)
def test_a_whole_last_row_needs_no_line_break(cells, last):
    values = column_of(cells).numbers(1)
    assert len(values) == len(cells)
    np.testing.assert_equal(values[-1], last)


def test_a_last_row_may_lack_an_optional_cell_or_a_lost_point():
    assert table_of("t,x,event\n0,1\n1,2,go\n2,3").numbers(1).tolist() == [1, 2, 3]
    assert table_of("t,x,y\n0,1.50,2.50\n1,1.25,2.25\n2,,").numbers(0).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "cells",
    [["125.50", "125.25", "12"], ["1.5e-05", "2e-05", "1e-"], ["1700000000000"] * 2 + ["17"]],
)
def test_a_last_row_that_breaks_the_tables_format_is_left_out(cells):
    table = column_of(cells)
    assert table.numbers(1).tolist() == [float(cell) for cell in cells[:-1]]
    assert "ends within its last line" in table.notes[0]


def test_a_last_number_that_may_be_cut_is_kept_with_a_note():
    table = column_of(["125.5", "125.25", "12"])
    assert table.numbers(1)[-1] == 12
    assert "if the file was cut off" in table.notes[0]
    assert not column_of(["125.5", "125.25", "125.5"]).notes


@pytest.mark.parametrize(
    ("cells", "separator", "step"),
    [
        (["992", "1.006", "1.013"], ";", "{}"),
        (["-992", "", "-1.006"], "\t", "{}"),
        (["17", "1.000", "60.017"], ";", "{}"),
        (["992", "998", "1.006"], ";", "{}.5"),
        (["992", "998", "1,006"], ";", "{},5"),
    ],
)
def test_a_mark_that_may_group_thousands_is_refused(cells, separator, step):
    with pytest.raises(PremovError, match=r"hand.csv, line \d, column x.*no thousands separator"):
        column_of(cells, separator, step).numbers(1)


@pytest.mark.parametrize(
    ("cells", "step", "expected"),
    [
        (["992", "1.006", "1.013"], "{},5", [992, 1006, 1013]),
        (["992", "1,006", "1,013"], "{}.5", [992, 1006, 1013]),
        (["992", "1.006", "1.006.000"], "{}", [992, 1006, 1006000]),
        (["0.992", "1.006", "1"], "{}", [0.992, 1.006, 1]),
        (["1.125", "2", "3.375"], "{}.5", [1.125, 2, 3.375]),
        (["1.120", "999", "3.375"], "{}.5", [1.12, 999, 3.375]),
    ],
)
def test_other_cells_show_what_a_mark_means(cells, step, expected):
    table = column_of([*cells, cells[1]], ";", step)
    assert table.numbers(1)[:-1].tolist() == expected
    assert not table.notes


def test_points_between_semicolons_that_nothing_explains_are_decimal_with_a_note():
    table = column_of(["123.450", "0", "124.006"], ";")
    assert table.numbers(1).tolist() == [123.45, 0, 124.006]
    assert "thousands" in table.notes[0]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("row", ["{},1,2", '"{}","(-1, -2, 0)","#N/A"', "{},,"])
@pytest.mark.parametrize("n_rows", [3, 400])
def test_each_encoding_gives_the_same_names(encoding, row, n_rows):
    lines = ["Zeit,Höhe,Winkel (°)", *(row.format(i) for i in range(n_rows))]
    table = table_of("\r\n".join([*lines, ""]), encoding)
    assert table.names[:3] == ("Zeit", "Höhe", "Winkel (°)")
    assert table.numbers(0).tolist() == list(range(n_rows))


def test_bytes_that_are_no_text_are_refused():
    Path("hand.csv").write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(PremovError, match=r"hand.csv .* no text .* as CSV in UTF-8"):
        read_tracker_tables(Path("hand.csv"))


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("time_s,hand_v,trial_n,Hand_S", ("s", "", "", "")),
        ("Time S,HAND_V,Wrist V,EMG V", ("s", "", "", "V")),
        ("TIME_S,X_M,force_n,sensor_V", ("s", "m", "N", "V")),
        ("hand_U,hand_V,finger_i,finger_m", ("", "", "", "")),
        ("x_m,x_v,speed_cm_s,hand (v)", ("m", "", "cm/s", "V")),
    ],
)
def test_a_last_letter_is_a_unit_only_where_it_is_no_axis_or_quantity(header, units):
    assert table_of(f"{header}\n1,2,3,4\n5,6,7,8\n").units == units


def test_frame_n_numbers_the_frames():
    track = to_track(table_of("frame_n,x\n0,1\n1,2\n3,4\n"), ticks_per_s=10)
    assert track.times_s.tolist() == [0, 0.1, 0.3]
