"""Files of guesses, as people type them and programs save them."""

import numpy as np
import pytest

from upo_jax.errors import FileError, UpoWarning
from upo_jax.files import guesses
from upo_jax.files.guesses import read_guesses

POINTS = [[0.5, -1.25], [0.001, 2.0]]


@pytest.fixture
def read(tmp_path):
    def read(content, dim=2):
        if isinstance(content, np.ndarray):
            np.save(path := tmp_path / "guesses.npy", content)
        else:
            path = tmp_path / "guesses.txt"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_guesses(path, dim).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1.25\n0.001,2",
        "  0.5   -1.25\r\n\r\n\t.001\t\t+2.\r\n\x1a",
        "0.5, -1.25;\r1e-3, 2;\r",
        "x;y;\n0,5;-1,25;\n1,0E-03;2;\n;;\n",
        "0,5\t-1,25\n0,001\t2\n",
        "0,5 -1,25\n0,001 2\n",
        'sep=,\n"x","y"\n"0,5","-1,25"\n"0,001","2"\n',
        "5.0D-1 -0.125d+01\n1.0-003 0.2+001\n",
        "\u00a00.5\u00a0\u22121.25\n0.001\u202f2\u200b\n",
        '# a\n% b\n"# c, 1",\n0.5 -1.25 ! 1st\n// d\n0.001 2% 2nd guess\n',
        "Guesses for period 7\n0.5 -1.25\n0.001 2\n",
        "3 guesses, a=1.4, b=0.3\nExported 2024-01-05\n0.5,-1.25\n0.001,2\n",
        "Period 7\nx1 x2\n--- ---\n0.5 -1.25\n0.001 2\n",
        "x 1,x 2\n0.5,-1.25\n0.001,2\n",
        ",x,y\n0,0.5,-1.25\n1,0.001,2\n",
        ",0,1\n7,0.5,-1.25\n3,0.001,2\n",
        "\t0\t1\n0\t0.5\t-1.25\n1\t0.001\t2\n",
        '"","V1","V2"\n"first",0.5,-1.25\n"second",0.001,2\n',
        '"V1" "V2"\n"1" 0.5 -1.25\n"2" 0.001 2\n',
        "       x     y\n0  0.500 -1.25\n1  0.001  2.00\n",
        "x,y,note\n0.5,-1.25,the best one so far\n0.001,2\n",
        "```\n\uff10\uff0e\uff15\uff0c-1.25\n0.001,2\n```\n",
        ",,\n,x,y\n,0.5,-1.25\n,0.001,2\n",
    ],
)
def test_layouts(read, text):
    assert read(text) == POINTS


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1251", "shift_jis"],
)
def test_encodings(read, encoding):
    assert read("\u0442\u043e\u0447\u043a\u0438\n0.5,-1.25\n0.001,2\n".encode(encoding)) == POINTS


def test_the_dimension_settles_what_a_comma_is(read):
    assert read("1,5\n2,25\n", dim=2) == [[1, 5], [2, 25]]
    assert read("1,5\n2,25\n", dim=1) == [[1.5], [2.25]]
    assert read("Title, with a comma\n1,234\n0,5\n3\n", dim=1) == [[1.234], [0.5], [3]]
    assert read(",x\n0,5\n1,7\n", dim=1) == [[5], [7]]


@pytest.mark.parametrize(
    ("text", "dim", "match"),
    [
        ("0.5,1.2x\n1,2\n", 2, "line 1 has '1.2x'"),
        ("O.5,l.2\n1,2\n", 2, "line 1 has 'O.5'"),
        ("abc 0.5\n1 2\n", 2, "line 1 has 'abc'.* begin it with #"),
        ("x,y\nabc,0.5\n1,2\n", 2, "line 2 has 'abc'"),
        ("0.5\n1,2\n3,4\n", 2, "line 1, '0.5', has 1 value,"),
        ("0.5 1\n1,2\n3,4\n", 2, "line 1"),
        (",0.5\n1,2\n", 2, "line 1"),
        ("NA,NA\n1,2\n", 2, "line 1 has 'NA'"),
        ("#N/A,#N/A\n1,2\n", 2, "line 1 has '#N/A'"),
        ("0.5x\n1\n", 1, "line 1 has '0.5x'"),
        ("1,2\n\n# c\nnan,1\n", 2, "line 4 has 'nan', which is not a finite"),
        ("1 1e999\n", 2, "'1e999'"),
        ("1 1.#INF\n", 2, "'1.#INF'"),
        ("1 50%\n", 2, "'50%'"),
        ("1 1_0\n", 2, "'1_0'"),
        ("1,,3\n", 3, "an empty cell"),
        ("1,2\nend\n", 2, "line 2"),
        ("0,5,1,5\n", 2, "4 values.* semicolons"),
        ("x,y\n1,5\n", 1, "line 2, '1,5', has 2 values"),
        (",x\n0,1.5\n1,2.5\n", 2, "has 1 value"),
        ("x,y\n0,5,1\n", 2, "has 3 values"),
        ("y,x\n1,2\n", 2, "line 1, 'y,x', names the columns out of their usual order"),
        ("x1 x0\n1 2\n", 2, "usual order"),
        ("x,y,z\n1,2,3\n", 2, "has 3 values"),
        ("1 2 the best one so far\n3 4\n", 2, "line 1"),
        ("x\nabout 0.5\n1\n", 1, "line 2"),
        ("1.234,5;2\n", 2, "thousands"),
        ("1,234\n", 1, "may mean 1.234 or 1234"),
        ("0,5;1.234\n", 2, "may mean 1.234 or 1234"),
        ("", 2, "no rows of numbers"),
        ("x,y\n", 2, "no rows of numbers"),
        (b"PK\x03\x04", 2, "Export it as CSV"),
        (bytes(range(256)), 2, "binary"),
    ],
)
def test_refusals_name_the_line_and_the_value(read, text, dim, match):
    with pytest.raises(FileError, match=match):
        read(text, dim)


def test_a_first_row_that_may_be_column_numbers_is_kept_with_a_warning(read):
    with pytest.warns(UpoWarning, match="line 1 is read as a guess"):
        assert read("0,1\n0.5,2\n") == [[0, 1], [0.5, 2]]


def test_arrays(read):
    assert read(np.array(POINTS, ">f8", order="F")) == POINTS
    assert read(np.array([POINTS])) == [POINTS]
    assert read(np.array([1, 2])) == [[1, 2]]
    assert read(np.array([1, 2]), dim=1) == [[1], [2]]


@pytest.mark.parametrize(
    ("content", "match"),
    [
        (np.zeros((2, 3)), r"shape \(2, 3\)"),
        (np.zeros(4), r"shape \(4,\)"),
        (np.zeros((0, 2)), "at least 1"),
        (np.array([[0, np.inf]]), r"element \[0, 1\] is inf"),
        (np.zeros((1, 2), complex), "complex"),
        (np.array([[print, print]]), "no .npy array of numbers"),
        (b"\x93NUMPY\x01\x00", "cut short"),
    ],
)
def test_bad_arrays(read, content, match):
    with pytest.raises(FileError, match=match):
        read(content)


def test_missing_and_oversized_files(read, tmp_path, monkeypatch):
    with pytest.raises(FileError, match="no such file"):
        read_guesses(tmp_path / "absent", 2)
    monkeypatch.setattr(guesses, "LARGEST_FILE", 2**20)
    with pytest.raises(FileError, match="larger than 1 MiB"):
        read("1 2\n" * 2**19)
