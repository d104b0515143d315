"""A column of measurements reads the same however it was saved, and no gap is bridged in silence."""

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
