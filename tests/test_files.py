"""Results in files: exact round trips, damage, spreadsheets, and saving whole or not at all."""

import csv
import errno
import io
import json
import os
import random
import re
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from upo_jax.errors import FileError, InputError, InputTypeError, UpoWarning
from upo_jax.files import atomic
from upo_jax.files import results as files
from upo_jax.orbits.orbit import Orbit
from upo_jax.orbits.records import Provenance, Report

SAMPLES = Path(__file__).parent / "samples"
every_format = pytest.mark.parametrize("suffix", [".npz", ".json", ".csv"])


def orbit(points, multipliers, exponents, time=None, residual=2.0**-52):
    points = np.array(points, float)
    time = float(len(points)) if time is None else time
    return Orbit(points, len(points), time, np.array(multipliers, complex), np.array(exponents), residual)


# What tests/samples/version1.* hold. Those files are never written again: they stand for users' files.
RESULT = (
    [
        orbit([[1 / 3, -2 / 7]], [-13 / 7, 1 / 6], [13 / 21, -43 / 24]),
        orbit([[-2 / 3, 15 / 11], [1e-5, -0.0]], [0.6 + 0.8j, 0.6 - 0.8j], [0.0, 0.0], residual=0.0),
        orbit([[1 / 7, 2 / 9], [-12 / 7, 1 / 13], [5 / 3, 1 / 17]], [-np.inf, 0], [2e3 / 7, -np.inf], 22 / 7),
    ],
    Provenance(
        system="H\u00e9non",
        params={"a": 1.4, "b": [0.3, 2], "label": 'x, "y"'},
        seed=7,
        method="auto",
        extent=(3.5, 6.25),
        wrap=(None, 6.25),
        version="0.1.0",
    ),
    [
        Report(1, "converged", wanted=2, found=1, candidates=40, rungs=((0.5, 0, None), (0.25, 1, 13 / 21))),
        Report(2, "time limit", found=1, candidates=9, quiet=3, seen_once=1, missing=0.5),
    ],
)


def bits(result):
    orbits, provenance, reports = result
    values = [np.asarray(getattr(orbit, f.name)) for orbit in orbits for f in fields(Orbit)]
    return [(v.dtype, v.shape, v.tobytes()) for v in values], repr(provenance), repr(reports)


def saved(path, result=RESULT):
    files.write(path, *result)
    return path


def refused(path, match):
    with pytest.raises(FileError, match=match) as caught:
        files.read(path)
    assert str(path) in str(caught.value) and "\n" not in str(caught.value)


@st.composite
def results(draw):
    dim = draw(st.integers(1, 3))
    finite, real = st.floats(allow_nan=False, allow_infinity=False), st.floats(allow_nan=False)
    orbits = [
        orbit(
            draw(arrays(float, (period, dim), elements=finite)),
            draw(arrays(float, 2 * dim, elements=real)).view(complex),
            draw(arrays(float, dim, elements=real)),
            draw(st.floats(1e-9, 1.0)),
            draw(st.floats(0, 1)),
        )
        for period in draw(st.lists(st.integers(1, 4), max_size=3))
    ]
    text = st.text("=+-@,;|'\"\\#<>:u0 \t\r\n\0\u00e9\u2212\U0001f600", max_size=8) | st.just("inf")
    params = st.dictionaries(text, real | text | st.integers() | st.lists(real, max_size=2), max_size=3)
    provenance = Provenance(draw(text), params=draw(params), seed=draw(st.none() | st.integers(0, 2**70)))
    return orbits, provenance, [Report(1, draw(text), missing=draw(real), rungs=((0.1, 2, draw(real)),))]


@settings(derandomize=True, database=None, max_examples=25, deadline=None)
@given(result=results())
def test_any_result_survives_a_chain_of_all_formats(tmp_path_factory, result):
    folder, passed = tmp_path_factory.mktemp("chain"), result
    for name in ("a.NPZ", "a.Json", "a.csv"):
        passed = files.read(saved(folder / name, passed))
        assert bits(passed) == bits(result)


@every_format
@pytest.mark.parametrize(("count", "dim", "m"), [(0, 2, 2), (2, 256, 256), (2, 3, 2), (700, 1, 1)])
def test_round_trip_of_every_shape(tmp_path, suffix, count, dim, m):
    draw = np.random.default_rng(0).normal
    orbits = [orbit(draw(size=(1 + k % 9, dim)), draw(size=m), draw(size=m)) for k in range(count)]
    result = orbits, Provenance(extent=(1.0,) * dim), RESULT[2]
    assert bits(files.read(saved(tmp_path / f"a{suffix}", result))) == bits(result)


@every_format
def test_a_multiplier_that_overflowed_to_nan_is_kept(tmp_path, suffix):
    result = [orbit([[0.5]], [complex(np.inf, np.nan)], [800.0])], Provenance(), []
    assert bits(files.read(saved(tmp_path / f"a{suffix}", result))) == bits(result)


@every_format
def test_version_1_still_opens(suffix):
    assert bits(files.read(SAMPLES / f"version1{suffix}")) == bits(RESULT)


def test_json_is_strict_and_plain():
    provenance = replace(RESULT[1], params={"limit": np.inf, "n": np.int64(3)})
    document = json.loads(files.to_json(RESULT[0], provenance, RESULT[2]), parse_constant=pytest.fail)
    assert document["orbits"][0] == {
        "period": 1,
        "time": 1.0,
        "lyapunov": 13 / 21,
        "stability": "unstable",
        "residual": 2.0**-52,
        "points": [[1 / 3, -2 / 7]],
        "multipliers": [[-13 / 7, 0.0], [1 / 6, 0.0]],
        "exponents": [13 / 21, -43 / 24],
    }
    assert document["orbits"][2]["multipliers"][0] == ["-inf", 0.0]


# Damage


def edited_json(folder, edit):
    document = json.loads(files.to_json(*RESULT))
    edit(document)
    (path := folder / "a.json").write_text(json.dumps(document))
    return path


def edited_npz(folder, **changes):
    with np.load(SAMPLES / "version1.npz") as archive:
        members = {name: changes.pop(name, lambda a: a)(archive[name]) for name in archive}
    np.savez(path := folder / "a.npz", **{k: v for k, v in members.items() if v is not None}, **changes)
    return path


def edited_csv(folder, edit):
    text = edit((SAMPLES / "version1.csv").read_text())
    (path := folder / "a.csv").write_bytes(text.encode() if isinstance(text, str) else text)
    return path


@every_format
def test_a_cut_file_is_refused_unless_nothing_was_lost(tmp_path, suffix):
    data, path = (SAMPLES / f"version1{suffix}").read_bytes(), tmp_path / f"cut{suffix}"
    ends_of_lines = [match.end() for match in re.finditer(b"\n", data)]
    for length in {*range(0, len(data), 13), *range(len(data) - 40, len(data)), *ends_of_lines}:
        path.write_bytes(data[:length])
        if length < len(data) - len("unstable\n"):
            refused(path, "Cannot read")
        else:
            try:
                assert bits(files.read(path)) == bits(RESULT)
            except FileError:
                continue


def test_a_newer_version_asks_for_an_upgrade(tmp_path):
    def newer(text):
        return re.sub(r'(format_version"?: )1', r"\g<1>99", str(text)).replace("orbit,", "loop,")

    refused(edited_json(tmp_path, lambda d: d.update(format_version=99, orbits=None)), "upgrade")
    refused(edited_npz(tmp_path, header=newer, points=lambda _: None), "upgrade")
    refused(edited_csv(tmp_path, newer), "upgrade")


def test_unknown_fields_are_ignored(tmp_path):
    def extend_json(document):
        for part in (document, document["provenance"], document["reports"][0], document["orbits"][0]):
            part["later"] = [1]
        document["format_version"] = 1.0  # as a language with one kind of number writes it

    def extend_csv(text):
        return "# later: 1\n" + re.sub(r"(?m)^(?=[^#])", "later,", text.replace("'seed'", "'z': 1 | 'seed'"))

    paths = edited_json(tmp_path, extend_json), edited_csv(tmp_path, extend_csv)
    for path in (*paths, edited_npz(tmp_path, later=np.array([print]))):
        assert bits(files.read(path)) == bits(RESULT)


@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"points": lambda a: a[:-1]}, "'points' has 5 rows"),
        ({"points": lambda a: a.ravel()}, "'points' has shape"),
        ({"points": lambda a: a * [1, np.nan]}, "orbit 0 has a point that is not finite"),
        ({"points": lambda a: a.astype(np.float32)}, "float32"),
        ({"points": lambda a: a.astype(object)}, "'points' is damaged"),
        ({"period": lambda _: np.array([4, -1, 3])}, "orbit 1 has a period below 1"),
        ({"exponents": lambda a: a[:, :1]}, "do not fit"),
        ({"time": lambda _: None}, "'time' is missing"),
        ({"header": lambda _: None}, "not a result"),
        ({"header": lambda _: np.arange(3)}, "not a result"),
    ],
)
def test_damaged_npz(tmp_path, changes, match):
    refused(edited_npz(tmp_path, **changes), match)


@pytest.mark.parametrize(
    ("edit", "match"),
    [
        (lambda d: d.pop("format"), "not a result"),
        (lambda d: d.pop("orbits"), "'orbits' is missing"),
        (lambda d: d["orbits"][1].pop("time"), "orbit 1 lacks its 'time'"),
        (lambda d: d["orbits"][1]["points"].pop(), "orbit 1 has period 2"),
        (lambda d: d["orbits"][1]["points"][0].pop(), "one shape"),
        (lambda d: d["orbits"][0].update(points=[[None, 1]]), "None, which is no number"),
        (lambda d: d["orbits"][0].update(points=[[np.nan, 1]]), "not finite"),
        (lambda d: d["provenance"].update(seed="7"), "'seed' cannot be '7'"),
        (lambda d: d["provenance"].update(extent=[1.0]), "extent has 1"),
        (lambda d: d["reports"][0].update(rungs=[[1]]), "'rungs' cannot be"),
        (lambda d: d["reports"][0].pop("ended"), "lacks its 'ended'"),
    ],
)
def test_damaged_json(tmp_path, edit, match):
    refused(edited_json(tmp_path, edit), match)


@pytest.mark.parametrize(
    ("pattern", "replacement", "match"),
    [
        (r"^2,3,1,.*\n", "", "line 11 begins orbit 2, which has lost"),
        (r"^1,2,.*\n", "", "2 of its 3 orbits"),
        (r"^2,3,2,", "2,3,1,", "line 13 repeats point 1"),
        (r"^2,3,2,", "2,3,1.5,", "line 13 cannot have 1.5 in column 'point'"),
        (r"1e-05", "nan", "line 10 cannot have nan in column 'x0'"),
        (r"1e-05", "", "line 10 has '' in column 'x0'"),
        (r",-inf,", ",#NAME?,", "line 11 has '#NAME.' in column 'multiplier0_re'"),
        (r"1\.6666666666666667", "1.66667E+16", "column 'x0' are not those that were saved"),
        (r",0\.3333", ",-0.3333", "column 'x0' are not those that were saved"),
        (r"(?<=\d)\.(?=\d+,)", ",", "line 8 has .* decimal commas"),
        (r",x1,", ",y,", "line 7 has no columns named 'x1'"),
        (r"^#.*\n", "", "Keep the lines that begin with #"),
        (r"^# reports.*\n", "", "'reports' is missing"),
        (r"'seed'", "seed", "line 3, '# provenance'"),
        (r"(?s)\A.*\Z", r"\g<0>\g<0>", "line 14 is a second"),
    ],
)
def test_damaged_csv(tmp_path, pattern, replacement, match):
    refused(edited_csv(tmp_path, lambda text: re.sub(pattern, replacement, text, flags=re.M)), match)


@every_format
@pytest.mark.parametrize("data", [b"", b"x,y\n1,2\n", b"[1]", bytes(range(256)), b"[" * 5000])
def test_foreign_files(tmp_path, suffix, data):
    (path := tmp_path / f"a{suffix}").write_bytes(data)
    refused(path, "Cannot read")


def test_paths_that_hold_no_file(tmp_path):
    refused(tmp_path / "absent.npz", "no such file")
    refused(tmp_path, "folder")
    with pytest.raises(InputTypeError, match="str or a Path"):
        files.read(3)


# Spreadsheets


def resaved(text, cell=str, order=list, **dialect):
    """Write the table again as a spreadsheet does: every row padded, and every number reformatted."""
    rows = list(csv.reader(io.StringIO(text)))
    width, out = max(map(len, rows)), io.StringIO()
    rows = [[cell(c) if re.match(r"-?\d", c) else c for c in row] + [""] * (width - len(row)) for row in rows]
    csv.writer(out, **dialect).writerows(order(rows))
    return out.getvalue()


@pytest.mark.parametrize(
    "edit",
    [
        resaved,
        lambda text: text.encode("utf-8-sig"),
        lambda text: resaved(text, delimiter="\t").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: ("H\u00e9non \u2013 orbits, 2024\n\n" + text).encode("cp1252"),
        lambda text: "sep=;\n" + resaved(text, lambda c: c.replace(".", ","), delimiter=";"),
        lambda text: resaved(text, lambda c: c.replace(".", ",")),
        lambda text: resaved(text, quoting=csv.QUOTE_ALL),
        lambda text: resaved(text, lambda c: c.upper().replace("-", "\u2212")),
        lambda text: resaved(text, order=lambda rows: random.Random(0).sample(rows, len(rows))),
        lambda text: resaved(text, order=lambda rows: [["", *row] for row in rows]),
        lambda text: text.replace("\n", "\r,,,\r\r"),
    ],
)
def test_a_spreadsheets_layout_changes_nothing(tmp_path, edit):
    assert bits(files.read(edited_csv(tmp_path, edit))) == bits(RESULT)


def test_fifteen_digits_pass_and_fewer_are_reported(tmp_path):
    def read_with(spec):
        path = edited_csv(tmp_path, lambda text: resaved(text, lambda c: format(float(c), spec)))
        return files.read(path)[0][2].points

    np.testing.assert_allclose(read_with(".15G"), RESULT[0][2].points, rtol=1e-14)
    with pytest.warns(UpoWarning, match=r"rounded .* x0 \(9 digits\)"):
        np.testing.assert_allclose(read_with(".9G"), RESULT[0][2].points, rtol=1e-8)
    with pytest.warns(UpoWarning, match="rounded"):
        read_with(".2f")


def test_users_text_stays_in_one_short_text_cell(tmp_path):
    hostile = '=1+1,=2;@A1\t+3\n-4\r"=5'
    result = RESULT[0], Provenance(hostile, params={hostile: hostile, "long": " " * 70_000}), []
    text = saved(tmp_path / "a.csv", result).read_text()
    notes = text[: text.index("orbit,period")].splitlines()
    assert all(re.fullmatch(r'# [^,;"\t]{1,32000}', line) for line in notes)
    (tmp_path / "a.csv").write_text(resaved(text, order=reversed, delimiter=";"), newline="")
    assert bits(files.read(tmp_path / "a.csv")) == bits(result)


# Saving


@pytest.mark.parametrize("act", [files.check_destination, saved])
@pytest.mark.parametrize(
    ("name", "match"),
    [("a.txt", "suffix"), ("absent/a.csv", "no folder"), ("d.csv", "is a folder"), ("a" * 300 + ".csv", "shorter")],
)
def test_bad_destinations(tmp_path, act, name, match):
    (tmp_path / "d.csv").mkdir()
    with pytest.raises(FileError, match=match):
        act(tmp_path / name)
    assert os.listdir(tmp_path) == ["d.csv"]


def test_checking_a_destination_tries_it_and_leaves_nothing(tmp_path, monkeypatch):
    def deny(*args, **kwargs):
        raise OSError(errno.EACCES, "Permission denied")

    files.check_destination(tmp_path / "a.csv")
    assert not os.listdir(tmp_path)
    monkeypatch.setattr(Path, "touch", deny)  # permission bits do not bind root
    with pytest.raises(FileError, match="Permission denied"):
        files.check_destination(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("failure", "raised"), [(OSError(errno.ENOSPC, "Full"), FileError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_a_failed_save_leaves_the_old_file_alone(tmp_path, failure, raised):
    (path := tmp_path / "a.csv").write_bytes(b"old")
    with pytest.raises(raised), atomic.replacing(path) as file:
        file.write(b"new")
        raise failure
    assert os.listdir(tmp_path) == ["a.csv"] and path.read_bytes() == b"old"


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links and a umask")
def test_links_are_followed_and_permissions_are_the_usual(tmp_path):
    (link := tmp_path / "link.json").symlink_to(target := tmp_path / "target")
    (ordinary := tmp_path / "ordinary").touch()
    assert saved(link).is_symlink() and target.stat().st_mode == ordinary.stat().st_mode
    target.chmod(0o600)
    assert bits(files.read(saved(link))) == bits(RESULT) and target.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("bad", [orbit([[1.0]], [2], [1.0]), orbit([[np.nan, 1]], [2, 1], [1.0, 0.0])])
def test_what_could_not_be_loaded_is_not_saved(tmp_path, bad):
    with pytest.raises(InputError, match=r"dimension|not finite"):
        files.write(tmp_path / "a.npz", [*RESULT[0], bad], Provenance(), [])
    assert not os.listdir(tmp_path)
