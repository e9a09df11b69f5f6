import csv
import json
from datetime import UTC, datetime

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from app.lab.logs import Roles, open_log
from app.lab.writing import write_records
from app.service.records import LoggedArm, Record, Reward
from gmcp_bandit.errors import InvalidInputError

RECORDS = [
    Record(
        decision_id="007",
        time=datetime(2025, 3, 1, 12, 0, 0, 123456, UTC),
        arm="=1+1",
        reward=-0.1,
        probability=1 / 3,
        mode="whole",
        override_arm="NA",
        eligible_arms=["=1+1", "NA", "never played"],
        model_version=2**62,
        covariates={"a": None, "b": {"c": [1.5, 2]}, "d": "x;=y\n", "e": True, "f": ["é"]},
    ),
    Record(decision_id="'@x", arm=" 3.0 ", mode="random", probability=1, covariates=[0.1, 2.0]),
    Record(decision_id="\t-1", arm="+a", reward=1, covariates={}),
    Record(
        arm="s",
        reward=3,
        covariates={},
        arms=[LoggedArm("s", {"topic": "=x"}, 2), LoggedArm("t")],
        features={"k": 1},
        above=["t"],
        shadow_arm="t",
        deferred=True,
        window_closes=datetime(2025, 3, 2, tzinfo=UTC),
        default_reward=0,
        defaulted=True,
        rewards=[Reward(datetime(2025, 3, 1, tzinfo=UTC), 3, "r", True, 1)],
    ),
]


def read_back(path, *columns, **options):
    return [record for _, record in open_log(path, Roles(*columns, **options)).records()]


@pytest.mark.parametrize("name", ["log.jsonl", "log.csv", "log.parquet", "log.csv.gz", "log.parquet.gz"])
def test_an_export_reads_back_identically(tmp_path, name):
    assert write_records(iter(RECORDS), tmp_path / name) == len(RECORDS)
    assert read_back(tmp_path / name) == RECORDS
    assert read_back(tmp_path / name, "ARM", "reward", randomised=True) == RECORDS
    assert open_log(tmp_path / name, Roles()).arms["never played"] == 0
    assert [path.name for path in tmp_path.iterdir()] == [name]


NAMES = st.text(st.sampled_from("'=+-@\t\r\n \",;|\\aé0\ufeff\x1a"), min_size=1, max_size=6)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@example(["x;=1+1;", "x\t=1+1\t", "x\n=1+1", 'x;"=1+1', "x;'"])
@given(st.lists(NAMES, min_size=1, max_size=3))
def test_no_name_becomes_a_formula_or_changes(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    records = [
        Record(decision_id=name, arm=name, override_arm=name, above=[name], covariates={name: name})
        for name in names
    ]
    write_records(records, path)
    for delimiter in ",;\t":
        with path.open(newline="", encoding="utf-8") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.startswith(tuple("=+-@\t\r"))]
    assert read_back(path) == records


def test_format_3_escaped_only_the_start_of_a_cell(tmp_path):
    (tmp_path / "log.csv").write_text("gmcp_format,arm,covariates\n" + "3,'=a;'b,{}\n4,'=a;'b,{}\n")
    assert [record.arm for record in read_back(tmp_path / "log.csv")] == ["=a;'b", "=a;b"]


@pytest.mark.parametrize("format", ["jsonl", "csv", "parquet"])
def test_standard_output(tmp_path, capsysbinary, format):
    write_records(RECORDS, None, format)
    (tmp_path / "piped").write_bytes(capsysbinary.readouterr().out)
    assert read_back(tmp_path / "piped") == RECORDS


@pytest.mark.parametrize("format", ["jsonl", "csv", "parquet"])
def test_a_failed_export_leaves_the_old_file_alone(tmp_path, format):
    def failing():
        yield from RECORDS
        raise ConnectionError

    (tmp_path / "log").write_text("yesterday")
    with pytest.raises(ConnectionError):
        write_records(failing(), tmp_path / "log", format)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["yesterday"]


def test_ignore_names_a_covariate_of_an_export(tmp_path):
    write_records(RECORDS, tmp_path / "log.csv")
    assert list(read_back(tmp_path / "log.csv", ignore=["B"])[0].covariates) == ["a", "d", "e", "f"]


def test_format_1_stays_readable_and_a_later_one_is_refused(tmp_path):
    line = {"gmcp_format": 1, "decision_id": "d", "arm": "a", "mode": "random", "covariates": [1]}
    (tmp_path / "log").write_text(json.dumps(line))
    assert read_back(tmp_path / "log") == [Record(decision_id="d", arm="a", mode="random", covariates=[1])]
    (tmp_path / "log").write_text(json.dumps(line | {"gmcp_format": 9}))
    with pytest.raises(InvalidInputError, match=r"line 1: gmcp_format.*upgrade"):
        read_back(tmp_path / "log")


@pytest.mark.parametrize(("name", "format"), [("a.xlsx", None), ("a", "xml"), ("nowhere/a.csv", None)])
def test_bad_destinations(tmp_path, name, format):
    with pytest.raises(InvalidInputError):
        write_records(RECORDS, tmp_path / name, format)
    assert not list(tmp_path.iterdir())
