"""The containers and formats in which logs are kept, and Vowpal Wabbit's own."""

import bz2
import gzip
import io
import json
import lzma
import os
import random
import tarfile
import zipfile
from contextlib import suppress

import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import vowpalwabbit

from app.lab.evaluate import evaluate_log
from app.lab.logs import Roles, open_log
from app.lab.reading import ReadOptions
from gmcp_bandit.data.features import encode
from gmcp_bandit.errors import InvalidInputError

CSV = "arm,reward,city,age\na,1,Zürich,31\nb,0,Malmö,45\nb,1,Zürich,52\n".encode()
FRAME = pd.read_csv(io.BytesIO(CSV))
ROWS = [(row.pop("arm"), row.pop("reward"), row) for row in FRAME.to_dict("records")]
COLUMNS = Roles("arm", "reward")

PLAIN = (
    "1:-1:0.5 | sport long:2\n2:0:0.25 | news\n| unlabelled\n1:0:0.5 "
    "|u:2 city:Oslo a a\n2:-1:0.8 1 'tag| sport\n"
)
BLOCKS = (
    "shared |user seg=s1\n0:-1:0.6 |item topic=sport\n|item topic=food\n\n|item "
    "topic=sport\n0:0:0.2 pie|item topic=food\n|item topic=music\n"
)
ACTIONS = [
    {"_tag": "sport", "i": {"topic": "sport"}},
    {"_tag": "food", "j": [{"size": 2}]},
    {"_tag": "music"},
]
EVENTS = "\n".join(
    json.dumps(
        {
            "_label_cost": cost,
            "_label_probability": p[0],
            "_label_Action": a[0],
            "_labelIndex": a[0] - 1,
            "EventId": f"e{k}",
            "Timestamp": "2026-01-05T10:00:01.1230000Z",
            "a": a,
            "c": {"user": {"seg": "s1", "_id": 7}, "_multi": ACTIONS},
            "p": p,
        }
        | rest
    )
    for k, (cost, a, p, rest) in enumerate(
        [
            (-1, [2, 1, 3], [0.8, 0.1, 0.1], {}),
            (0, [1, 2, 3], [0.1, 0.8, 0.1], {}),
            (-1, [3, 1, 2], [0.8, 0.1, 0.1], {"_skipLearn": True}),
            (-0.5, [3, 1, 2], [0.5, 0.25, 0.25], {}),
        ]
    )
)


def rows_of(path, roles=COLUMNS, **options):
    return [
        (r.arm, r.reward, r.covariates) for _, r in open_log(path, roles, ReadOptions(**options)).records()
    ]


def saved(tmp_path, content):
    (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "log"


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        (member := tarfile.TarInfo("data/log.csv")).size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": lambda content: zipped({"log.csv": content, "__MACOSX/._log.csv": b"\0", "README.md": "Hello"}),
    "tar": tarred,
}


@pytest.mark.parametrize("packing", PACKERS)
def test_packed_files_whole_cut_short_and_vast(packing, tmp_path, monkeypatch):
    packed = PACKERS[packing](CSV)
    assert rows_of(saved(tmp_path, packed)) == ROWS
    with pytest.raises(InvalidInputError, match="cut short"):
        rows_of(saved(tmp_path, packed[: len(packed) * 2 // 3]))
    monkeypatch.setattr("app.lab.reading.sources._ALWAYS_ALLOWED", 1 << 20)
    with pytest.raises(InvalidInputError, match="expands past"):
        rows_of(saved(tmp_path, PACKERS[packing](CSV + b"\n" * (4 << 20))))


@pytest.mark.parametrize(
    "write",
    [
        FRAME.to_feather,
        lambda path: FRAME.to_stata(path, write_index=False),
        lambda path: pyreadstat.write_dta(FRAME, path),
        lambda path: pyreadstat.write_sav(FRAME, path),
        lambda path: pyreadstat.write_xport(FRAME, path),
    ],
    ids=["feather", "old stata", "stata", "spss", "sas"],
)
def test_binary_formats(write, tmp_path):
    write(str(tmp_path / "log"))
    assert rows_of(tmp_path / "log") == ROWS


def test_value_labels_name_arms_and_categories_but_leave_a_reward_its_number(tmp_path):
    labels = {"arm": {1: "Placebo", 2: "Drug"}, "reward": {0: "Dead", 1: "Alive"}, "age": {99: "Unknown"}}
    frame = pd.DataFrame({"arm": [1, 2], "reward": [0, 1], "age": [61, 70]})
    pyreadstat.write_sav(frame, str(tmp_path / "log"), variable_value_labels=labels)
    assert rows_of(tmp_path / "log") == [("Placebo", 0, {"age": 61}), ("Drug", 1, {"age": 70})]


@pytest.mark.parametrize("kind", ["csv", "parquet", "json"])
def test_a_folder_as_spark_writes_it(kind, tmp_path):
    for arm, part in FRAME.groupby("arm"):
        (folder := tmp_path / f"arm={arm}").mkdir()
        options = {"orient": "records", "lines": True} if kind == "json" else {"index": False}
        getattr(part.drop(columns="arm"), f"to_{kind}")(folder / f"part-0.{kind}", **options)
        (folder / f".part-0.{kind}.crc").write_bytes(b"crc\0")
    (tmp_path / "_SUCCESS").touch()
    assert rows_of(tmp_path) == ROWS


def test_parts_whose_columns_differ_are_refused(tmp_path):
    with pytest.raises(InvalidInputError, match="other columns"):
        rows_of(saved(tmp_path, zipped({"1.csv": CSV, "2.csv": CSV.replace(b"city,age", b"age,city")})))


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CSV))))
    assert rows_of("-") == ROWS


def test_no_header_and_row_names(tmp_path):
    body = CSV.partition(b"\n")[2]
    with pytest.raises(InvalidInputError, match="--no-header"):
        rows_of(saved(tmp_path, body))
    assert rows_of(saved(tmp_path, body), Roles("1", "2"), no_header=True)[0] == (
        "a",
        1,
        {"3": "Zürich", "4": 31},
    )
    from_r = (
        '"arm" "reward" "city" "age"\n"1" "a" 1 "Zürich" 31\n"2" "b" 0 "Malmö" 45\n"3" "b" 1 "Zürich" 52\n'
    )
    assert rows_of(saved(tmp_path, from_r)) == rows_of(saved(tmp_path, from_r.replace(" ", ","))) == ROWS


def test_a_cell_with_a_style_that_the_workbook_lacks(tmp_path):
    book = openpyxl.Workbook()
    for row in (["arm", "reward"], ["a", 1]):
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as archive:
        files = {
            name: archive.read(name).replace(b'<c r="B2"', b'<c r="B2" s="99"') for name in archive.namelist()
        }
    assert rows_of(saved(tmp_path, zipped(files))) == [("a", 1, {})]


def test_rows_of_totals(tmp_path):
    path = saved(tmp_path, "arm,impressions,clicks\na,1000,30\na,400,4\nb,1400,9\nb,0,0\n")
    assert "--trials" in open_log(path, Roles("arm", "clicks")).warnings[0]
    log = open_log(path, Roles("arm", "clicks", randomised=True, trials="impressions"))
    assert (log.row_count, log.family) == (2_800, "logistic")
    assert evaluate_log(log, ["always:a"]).policies["always:a"].snips == pytest.approx(34 / 1_400)


def test_lists_in_cells(tmp_path):
    text = 'arm,reward,tags,labels\na,1,"[""red"",""x,y""]","{red,""a b""}"\nb,0,[],{}\n'
    assert [row[2] for row in rows_of(saved(tmp_path, text))] == [
        {"tags": ["red", "x,y"], "labels": ["red", "a b"]},
        {"tags": [], "labels": []},
    ]


@pytest.mark.parametrize(
    ("text", "count", "logged", "uniform"),
    [(PLAIN, 4, 0.5, 13 / 37), (BLOCKS, 2, 0.5, 1 / 3), (EVENTS, 3, 0.5, 9 / 53)],
    ids=range(3),
)
def test_vowpal_wabbits_logs(text, count, logged, uniform, tmp_path):
    result = evaluate_log(open_log(saved(tmp_path, text), Roles()))
    assert (
        result.samples,
        result.policies["logged"].snips,
        result.policies["uniform"].snips,
    ) == pytest.approx((count, logged, uniform))


def test_their_features_are_those_of_the_same_request(tmp_path):
    plain, blocks, events = (
        [r for _, r in open_log(saved(tmp_path, text), Roles()).records()] for text in (PLAIN, BLOCKS, EVENTS)
    )
    assert encode(plain[2].covariates) == {"u.city=Oslo": 2, "u.a": 4}
    assert encode(blocks[0].covariates) == encode(events[0].covariates) == encode({"user": {"seg": "s1"}})
    assert [arm.name for arm in blocks[1].arms] == ["topic=sport", "pie", "topic=music"]
    assert (events[0].decision_id, events[0].arm, events[0].arms[1].features) == (
        "e0",
        "food",
        {"j": {"size": 2}},
    )


@pytest.mark.parametrize(
    "sample",
    [PLAIN, BLOCKS, EVENTS, CSV.decode(), 'arm,reward,t\na,1,"[""x"",1]"\nb,0,"{y,z}"\n'],
    ids=range(5),
)
def test_no_file_ends_in_a_traceback(sample, tmp_path):
    rng, pieces = (
        random.Random(0),
        [*"|:,;\"'{}[] \n\t\r\0\\-0.é", "1e999", "nan", "shared", "null", "\\ud800", "9" * 30, '"a":'],
    )
    roles, opened = COLUMNS if sample.startswith("arm") else Roles(), 0
    for _ in range(int(os.environ.get("GMCP_FUZZ_ROUNDS", 150))):
        text = sample
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(len(text))
            text = text[:start] + rng.choice(pieces) + text[start + rng.choice([0, 1, 1, 5]) :]
        with suppress(InvalidInputError):
            evaluate_log(open_log(saved(tmp_path, text), roles), ["uniform"])
        with suppress(InvalidInputError):
            opened += bool(open_log(saved(tmp_path, text), roles).row_count)
    assert opened


@pytest.mark.parametrize(("flags", "text"), [("--cb_explore 2", PLAIN), ("--cb_explore_adf", BLOCKS)])
def test_the_estimates_agree_with_vowpal_wabbits_own(flags, text, tmp_path):
    """With an ε of 1 it plays uniformly, and its progressive loss is the IPS estimate of that."""
    (path := tmp_path / "log.vw").write_text(text.replace("| unlabelled\n", "").replace("1 'tag", "") + "\n")
    peer = vowpalwabbit.Workspace(f"{flags} --epsilon 1 --cb_type ips --quiet -d {path}")
    loss = peer.get_sum_loss() / peer.get_weighted_examples()
    assert evaluate_log(open_log(path, Roles())).policies["uniform"].ips == pytest.approx(-loss)
