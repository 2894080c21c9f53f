"""What both readers share: encodings, line ends and files that are not text."""

import gzip
import re
from pathlib import Path

import pytest

from pl_orm._readers import read_hamiltonian, read_xyz

SAMPLES = Path(__file__).parent / "samples"
READERS = [read_hamiltonian, read_xyz]
WIDE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("name", ["openfermion.txt", "table.csv", "terms.json", "water.xyz"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "start", "minus"),
    [(encoding, mark + "水素\n", "−") for encoding in WIDE for mark in ("", "\ufeff")]
    + [("cp1252", "Énergie\xa0…\n", "–"), ("cp850", "Ångström\n", "-"), ("mac-roman", "é\n", "-")]
    + [("cp1251", "Вода\n", "–"), ("shift-jis", "水素\n", "-")],
)
def test_encoding_and_line_end_do_not_matter(write, name, line_end, encoding, start, minus):
    reader = read_xyz if name.endswith("xyz") else read_hamiltonian
    text = start + (SAMPLES / name).read_text(encoding="utf-8").replace("-", minus)
    data = text.replace("\n", line_end).encode(encoding, errors="replace")
    assert reader(write(data)) == reader(SAMPLES / name)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        (gzip.compress(b"1 Z", mtime=0), 1, "binary data"),
        (b"1 Z\n\0\0\0\0", 2, "binary data"),
        ("1 Z\n2 X".encode("utf-16")[:-1], 2, "cut short"),
        ("Some prose\n" * 2000, 1001, "no data in the first 1,000 lines"),
        (b"#" * (8 * 2**20 + 1), None, "8 MiB"),
    ],
    ids=["archive", "zeros", "half a character", "prose", "too large"],
)
def test_what_is_not_text_is_refused(refusal, reader, content, line, cause):
    refusal(reader, content, line, cause)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(("name", "cause"), [("", "directory"), ("absent", "Check the path")])
def test_a_path_that_is_no_file_is_refused(tmp_path, reader, name, cause):
    with pytest.raises(ValueError, match=f"^{re.escape(str(tmp_path / name))}: .*{cause}"):
        reader(tmp_path / name)
