"""A column of measurements reads the same however it was saved, and no gap is bridged in silence."""

import csv
import io
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

import upo_jax as upo
from upo_jax.files.series import read_series

Z = np.round(np.random.default_rng(0).normal(size=200), 4)


def table(row, head="", foot="", skip=()):
    cells = (
        {"k": k, "t": k / 30, "z": z, "w": -z, "m": k // 60, "s": k % 60} for k, z in enumerate(Z) if k not in skip
    )
    return head + "".join(row.format(**values) + "\n" for values in cells) + foot


@pytest.fixture
def read(tmp_path):
    def run(text, *columns, encoding="utf-8"):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return read_series(tmp_path / "a.csv", columns)

    return run


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (table("{z}"), []),
        (table("{z}\n", "Voltage (mV)\n"), ["voltage"]),
        (table("{z}").replace(".", ","), []),
        (table("{t:.2f},{z}", "Scope 3\nSamples,200\nRate,30\n\ntime,z\ns,mV\n", "End of data\n"), []),
        (table("{t},{w},{z}", "t,w,z [V]\n(s),(V),(V)\n", "Mean,0.1,0.2\n"), ["z"]),
        (table("{t:.4f};{w};{z};", "Zeit/s;w/V;z/V;\n").replace(".", ","), ["Z"]),
        (table('"{t:.4f}","{z}"', '"t","z"\n').replace(".", ","), ["z"]),
        (table("{t:12.4e} {w:12.4e} {z:12.4e}", "# t (s)  w (V)  z (V)\n"), ["z"]),
        (table("{t}\t{w}\t{z}", "Time s\tLeft arm\tRight arm\n"), ["Right arm"]),
        (table("{k},{t},{z},ok", ",t,z,status\n"), []),
        (table('"{k}" {w} {z}', '"w" "z"\n'), ["z"]),
        (table("{t}|{z}", "t|z\n"), []),
        (table("{t} {w} {z}"), ["3"]),
        (table("2024-05-01 12:{m:02d}:{s:02d},{z}", "when,Humidity (%)\n"), ["humidity"]),
        (table("01.05.2024 12:{m:02d}:{s:02d}\t{z}").replace("\n", "\r\n"), []),
    ],
    ids=range(15),
)
def test_any_layout_gives_the_same_samples(read, text, columns):
    np.testing.assert_array_equal(read(text, *columns)[:, 0], Z)


def test_channels_encodings_counts_and_arrays(read, tmp_path):
    both = read(table("{t},{w},{z}", "t,w,z\n"), "z", "2", encoding="utf-16")
    np.testing.assert_array_equal(both, np.column_stack([Z, -Z]))
    counts = np.abs(1e3 * Z).astype(int)
    np.testing.assert_array_equal(read("".join(f"{k},{z}\n" for k, z in enumerate(counts)))[:, 0], counts)
    np.save(tmp_path / "a.npy", both)
    np.testing.assert_array_equal(read_series(tmp_path / "a.npy", ["1"])[:, 0], Z)


@pytest.mark.parametrize(
    "text",
    [
        table("{t:.2f},{z}", skip=[50]),
        table("12:{m:02d}:{s:02d};{z}", skip=[50]),
        *(table("{z}").replace(f"{Z[50]}\n", f"{hole}\n") for hole in ("", "NaN", "#N/A", '""')),
        *(table(row).replace(f"{Z[50]}", "") for row in ("{t},{z}", "{t} {z}", "{t}\t{z}\tok")),
    ],
    ids=range(9),
)
def test_a_gap_stays_one_and_is_named(read, text):
    with pytest.warns(upo.UpoWarning, match=r"missing at line 5[12]\b"):
        np.testing.assert_array_equal(read(text)[:, 0], np.where(np.arange(200) == 50, np.nan, Z))


@pytest.mark.parametrize("code", ["-9999", "9.9e37", "65535"])
def test_an_instruments_code_for_no_value_is_a_gap(read, code):
    text = table("{t},{z}").replace(str(Z[50]), code).replace(str(Z[70]), code)
    with pytest.warns(upo.UpoWarning, match="line 51 lies far from the others, and so do"):
        np.testing.assert_array_equal(read(text)[:, 0], np.where(np.isin(np.arange(200), [50, 70]), np.nan, Z))


def test_rare_spikes_that_rise_from_the_signal_are_kept(read):
    spikes = np.round(np.exp(-((np.arange(4000) % 997 - 500) ** 2) / 20), 4)
    np.testing.assert_array_equal(read("\n".join(map(str, spikes)))[:, 0], spikes)


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("", [], "no rows"),
        ("words\nonly\n", [], "no rows"),
        (table("{t},{w},{z}", "t,w,z\n"), [], r"2 columns.* 2 \('w'\), 3 \('z'\)"),
        (table("{t},{z}", "t,z\n"), ["y"], "no column 'y'"),
        (table("{t},{z}", "t,z\n"), ["0"], "no column '0'"),
        (table("{t},{z}", "t,z\n"), ["t"], "as a time"),
        (table("{t},{z}").replace(str(Z[50]), "OVLD"), [], "line 51 has 'OVLD'"),
        (table("{z}").replace(str(Z[1]), "0.1x"), [], "line 2 has '0.1x'"),
        (table("{t},{z}").replace(str(Z[50]), "1,5"), [], "line 51.*3 cells"),
        (table("{t},{z}").replace("\n1.0,", "\n-1.0,"), [], "line 31.*no later"),
        ("\n".join(table("{t},{z}").splitlines()[::-1]), [], "line 2.*no later"),
        (table("{t},{z}", "t,z\n").replace("0.0,", "about 0,", 1), [], "line 2 .* in place of a time"),
        (table("{t},{z}") * 3, [], "line 201.*no later"),
        ("".join(f"{t},{z}\n" for t, z in zip(np.cumsum(np.abs(Z) + 0.01), Z)), ["2"], "uneven"),
    ],
    ids=range(14),
)
def test_a_fault_is_named(read, text, columns, message):
    with pytest.raises(upo.FileError, match=message):
        read(text, *columns)


def local(time):
    """Central Europe's summer time ended at 01:00 UTC on this day."""
    summer = time < datetime(2024, 10, 27, 1, tzinfo=UTC)
    return time.astimezone(timezone(timedelta(hours=1 + summer), "CEST" if summer else "CET"))


MINUTE, HOUR, DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)
STAMPS = [
    ("%Y-%m-%dT%H:%M:%S%z", MINUTE),
    ("%Y-%m-%d %H:%M:%S.%f %z", MINUTE),
    ("%a %b %d %H:%M:%S %Z %Y", MINUTE),
    ("%m/%d/%Y %H:%M", 3 * HOUR),
    ("%d/%m/%Y %H:%M", 3 * HOUR),
    ("%m/%d/%y %I:%M:%S %p", HOUR),
    ("%d.%m.%y|%H:%M", HOUR),
    ("%Y/%m/%d|%H:%M:%S", MINUTE),
    ("%d-%m-%Y", DAY),
    ("%Y%m%d", DAY),
    ("%Y%m%d%H%M", HOUR),
    ("%Y%m%dT%H%M%SZ", HOUR),
    ("%Y%m%d|%H:%M", HOUR),
    ("%d %b %Y", DAY),
    ("%d-%b-%y %H:%M", HOUR),
    ("%B %d, %Y %H:%M", HOUR),
    ("%H:%M", HOUR),
]


def logged(stamp, step, separator, skip=(), start=datetime(2024, 10, 26, 23, tzinfo=UTC)):
    times = (start + k * step for k in range(len(Z)))
    cells = ((local(time) if "%z" in stamp.lower() else time).strftime(stamp) for time in times)
    cells = (f'"{cell}"' if separator in cell and separator != " " else cell for cell in cells)
    return "".join(f"{cell}|{z}\n" for k, (cell, z) in enumerate(zip(cells, Z)) if k not in skip).replace(
        "|", separator
    )


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize(("stamp", "step"), STAMPS, ids=[stamp for stamp, _ in STAMPS])
def test_a_loggers_times_read_clean_and_show_a_gap(read, stamp, step, separator):
    np.testing.assert_array_equal(read(logged(stamp, step, separator))[:, 0], Z)
    with pytest.warns(upo.UpoWarning, match=r"missing at line 151\. "):
        gapped = read(logged(stamp, step, separator, skip=[150]))[:, 0]
    np.testing.assert_array_equal(gapped, np.where(np.arange(200) == 150, np.nan, Z))


def test_a_months_name_may_be_german(read):
    text = logged("%d. %b %Y", DAY, ";").replace("Oct", "Okt.").replace("Dec", "Dez.").replace("Mar", "März")
    np.testing.assert_array_equal(read(text.replace("May", "Mai"))[:, 0], Z)


def test_an_order_of_day_and_month_that_matters_and_cannot_be_told(read):
    start = datetime(2024, 3, 4, 22, tzinfo=UTC)
    with pytest.warns(upo.UpoWarning, match="day and month cannot be told apart.* line 121 would follow a gap"):
        np.testing.assert_array_equal(read(logged("%m/%d/%Y %H:%M", MINUTE, ",", start=start))[:, 0], Z)
    for stamp in ("%m/%d/%Y %H:%M", "%d/%m/%Y %H:%M"):  # the other order would skip a month at each midnight
        np.testing.assert_array_equal(read(logged(stamp, HOUR / 2, ",", start=start))[:, 0], Z)


def test_local_times_with_no_offset_are_refused_where_summer_time_ends(read):
    with pytest.raises(upo.FileError, match=r"line 121.*summer time"):
        read(logged("%Y-%m-%d %H:%M%z", MINUTE, ",").replace("+0200", "").replace("+0100", ""))


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC])
@pytest.mark.parametrize(
    "text", ["run #2", "a, b; c|d", '5" disk, 50%', "#2, again;\t!", "http://x.y/1", "two\n\nlines, 3"]
)
def test_text_in_another_column(read, text, quoting, separator, first):
    rows = ([text, 300 + k, z] if first else [300 + k, text, z] for k, z in enumerate(Z.tolist()))
    csv.writer(file := io.StringIO(), delimiter=separator, quoting=quoting).writerows(rows)
    np.testing.assert_array_equal(read(file.getvalue())[:, 0], Z)


def test_rows_above_a_line_of_text_are_not_dropped_in_silence(read):
    with pytest.warns(upo.UpoWarning, match="line 1 is left out, and so are 1 more"):
        assert len(read(table("{t},{z}").replace(f"{Z[1]}\n", f"{Z[1]}\nrestart\n", 1))) == 198
