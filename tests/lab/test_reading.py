import csv
import gzip
import io
import json
import tracemalloc
from datetime import datetime
from decimal import Decimal

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from app.lab.reading import ReadOptions, open_table
from gmcp_bandit.errors import InvalidInputError

ROWS = [
    {"arm": 3, "city": "Malmö", "zip": "007", "weight": 61.5, "member": True},
    {"arm": 4, "city": "São Paulo", "zip": "120", "weight": None, "member": False},
    {"arm": 3, "city": None, "zip": "045", "weight": 1080.25, "member": True},
]
CLEAN = "arm,city,zip,weight,member\n3,Malmö,007,61.5,true\n4,São Paulo,120,,false\n3,,045,1080.25,true\n"
SAVINGS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1080", "1.080"),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Spring trial, final\n\n" + CLEAN,
    "padded title": "Spring trial,,,,\n,,,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "stray spaces": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "repeated header": CLEAN.replace("4,São", "arm,city,zip,weight,member\n4,São"),
    "gaps spelt out": CLEAN.replace("120,,", "120,?,").replace("3,,", "3,NA,"),
    "yes and no": CLEAN.replace("true", "YES").replace("false", "No"),
    "spaces": "arm  city zip weight member\n 3 Malmö 007 61.5 TRUE\n"
    '4 "São Paulo" 120 NA FALSE\n3 NA 045 1080.25 TRUE \n',
    "json lines": "\n".join(map(json.dumps, ROWS)),
}


@pytest.fixture
def read(tmp_path):
    def save_and_open(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_table(path, ReadOptions(**options))

    return save_and_open


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def parquet(rows):
    file = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(rows), file)
    return file.getvalue()


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_saving_gives_the_same_rows(read, saving):
    table = read(SAVINGS[saving])
    assert list(table.rows()) == ROWS
    assert [column.kind for column in table.columns] == ["number", "text", "text", "number", "boolean"]


def test_binary_formats_give_the_same_rows(read):
    sheet = [["Spring trial"], [], list(ROWS[0]), *(list(row.values()) for row in ROWS)]
    assert list(read(workbook(about=[["Read me"], ["first"]], trial=sheet)).rows()) == ROWS
    assert list(read(parquet(ROWS)).rows()) == ROWS
    assert list(read(gzip.compress(parquet(ROWS))).rows()) == ROWS


@pytest.mark.parametrize(
    ("saving", "note"),
    [
        ("windows", "Malmö"),
        ("title", "Spring trial"),
        ("blank rows", "blank rows: 8"),
        ("clean", "'007' has a leading zero"),
        ("repeated header", "repeats of the header: 1"),
        ("decimal commas", "decimal comma"),
    ],
)
def test_nothing_is_done_in_silence(read, saving, note):
    assert note in "\n".join(read(SAVINGS[saving]).notes)


def test_names_match_loosely_and_repeats_are_kept(read):
    table = read(" Arm  Id ,x,x,,X\na,1,2,3,4\n")
    assert table.find("arm id ") == "Arm Id"
    assert next(table.rows()) == {"Arm Id": "a", "x": 1, "x (2)": 2, "column 4": 3, "X": 4}
    with pytest.raises(InvalidInputError, match="no column 'reward'; choose from 'Arm Id'"):
        table.find("reward")


def test_labels_have_one_spelling(read):
    for content in ("a,b\n3,007\n3.0,7\n", "a;b\n3;007\n3,00;7\n", '{"a":3,"b":"007"}\n{"a":3.0,"b":7}'):
        assert list(read(content).rows(text=["A", "b"])) == [{"a": "3", "b": "007"}, {"a": "3", "b": "7"}]


def test_a_kind_is_decided_by_the_last_row_too(read):
    table = read("a,b\n" + "1,2\n" * 30_000 + "1,02\n")
    assert next(table.rows()) == {"a": 1, "b": "2"}


def test_decorated_numbers(read):
    table = read('price,rate,gap,word\n"$1,200.50",5%,-,none\n$3,−1.5%,2,some\n')
    assert list(table.rows()) == [
        {"price": 1200.5, "rate": 0.05, "gap": None, "word": "none"},
        {"price": 3, "rate": -0.015, "gap": 2, "word": "some"},
    ]


def test_stray_quotes_in_tabs_swallow_no_row(read):
    table = read('topic\ttext\na\t"big deal\nb\tplain\nc\ta 12"\n')
    assert [row["text"] for row in table.rows()] == ['"big deal', "plain", 'a 12"']


@pytest.mark.parametrize("delimiter", ",\t")
def test_a_quoted_cell_may_span_lines(read, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([["a", "b"], ['x\n"y"', 1], ["z", 2]])
    assert list(read(text.getvalue()).numbered_rows()) == [
        (2, {"a": 'x\n"y"', "b": 1}),
        (4, {"a": "z", "b": 2}),
    ]


def test_typed_values_pass_through(read):
    nested = {"user": {"tier": "gold"}, "words": ["a", "b"], "gap": float("nan")}
    assert next(read(json.dumps(nested)).rows()) == nested | {"gap": None}
    row = next(read(parquet([nested | {"price": Decimal("1.5"), "at": datetime(2024, 1, 2)}])).rows())
    assert row.pop("at").startswith("2024-01-02")
    assert row == nested | {"gap": None, "price": 1.5}


TYPO = "a,b\n" + "x,1.5\n" * 20 + "x,lost\n"


@pytest.mark.parametrize(
    ("content", "message", "option", "last"),
    [
        ("a;b\nx;1,234\n", "line 2, column 'b'.*--decimal", {"decimal": ","}, 1.234),
        ("a;b\nx;1.234\n", "line 2, column 'b'.*--decimal", {"decimal": ","}, 1234),
        ("a;b\nx;1.5\nx;2,5\n", "line 3, column 'b'.*decimal mark", {"text": ["b"]}, "2,5"),
        (TYPO, "line 22, column 'b': 'lost'.*--missing", {"missing": ["lost"]}, None),
        ("a,b\nx,Москва\n".encode("cp1251"), "line 2.*--encoding", {"encoding": "cp1251"}, "Москва"),
        (workbook(one=[["b"], [1]], two=[["b"], [2]]), "--sheet", {"sheet": "TWO"}, 2),
    ],
    ids=["comma", "point", "both marks", "typo", "code page", "sheets"],
)
def test_an_option_settles_each_ambiguity(read, content, message, option, last):
    with pytest.raises(InvalidInputError, match=message):
        list(read(content).rows())
    assert list(read(content, **option).rows())[-1]["b"] == last


def test_a_doubtful_column_can_be_skipped(read):
    assert next(read(TYPO).rows(skip=["b"])) == {"a": "x"}


def test_layout_options(read):
    table = read("made:by\nthe:lab\na:b\nNA:2\n", delimiter=":", header_line=3, text=["a"])
    assert list(table.rows()) == [{"a": "NA", "b": 2}]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n1,2,3\n1,2\n1,2\n", "line 3: has 3 cells"),
        ("a,b,c\n1,2,3\n1,2,3\n1,2\n", "line 4: has 2 cells"),
        ("a,b\n1,2,3\n4,5,6\n", "line 1: does not have the 3 column names"),
        ('a,b\n1,"open\n2,x\n', "line 2: a quoted cell"),
        ('{"a": 1}\n{"a": \n', "line 2: is not valid JSON"),
        ('{"a": 1}\n[1]\n', "line 2: is not a JSON object"),
        ("a,b\né,1\n".encode() + b"\xe9,2\n", "line 3: is not UTF-8"),
        pytest.param(SAVINGS["gzip"][:-9], "gzip", id="cut gzip"),
        ('[{"a": 1}]', "one JSON array"),
        ('// made today\n{"a": 1, "b": 2}\n', "line 1: is not valid JSON"),
        (b"PAR1\x15\x00", "Parquet"),
        (b"PK\x03\x04 nothing", "xlsx"),
        (b"\x89PNG\x00\x00\x00\r", "binary"),
    ],
)
def test_a_broken_file_gets_one_clear_line(read, content, message):
    with pytest.raises(InvalidInputError, match=message) as raised:
        list(read(content).rows())
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize("option", [{"encoding": "hex"}, {"delimiter": "ab"}, {"decimal": ";"}])
def test_bad_options(option):
    with pytest.raises(InvalidInputError, match=f"--{next(iter(option))}"):
        ReadOptions(**option)


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("app.lab.reading.grid._BATCH_CELLS", 500)

    def peak(count):
        path = tmp_path / "long.csv"
        path.write_text("id,x\n" + "".join(f"user{i},{i}.5\n" for i in range(count)))
        table = open_table(path)
        tracemalloc.start()
        try:
            assert sum(1 for _ in table.rows()) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(20_000) < 1.5 * peak(2_000)


@pytest.mark.parametrize(
    ("name", "rows", "columns"),
    [("warfarin.csv", 5_700, 63), ("reuters-r8.tsv", 5_485, 2), ("obd-men-random.csv", 10_000, 44)],
)
def test_public_files(public_file, name, rows, columns):
    table = open_table(public_file(name))
    assert (sum(1 for _ in table.rows()), len(table.columns)) == (rows, columns)
