"""A table reads the same however it was saved, or the message names the cause."""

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
