import random

import pytest
from rich.console import Console

from app.lab.logs import Roles, column_table, open_log
from app.service.records import Record
from gmcp_bandit.errors import InvalidInputError


@pytest.fixture
def log_of(tmp_path):
    def save_and_open(text, arm="arm", reward="won", **options):
        (tmp_path / "log.csv").write_text(text)
        return open_log(tmp_path / "log.csv", Roles(arm, reward, **options))

    return save_and_open


def test_rows_become_records(log_of):
    text = "Arm,Won,p,age,secret\n3.0,YES,0.25,61,x\n\n4,no,0.75,NA,y\n3,,0.25,7,z\n"
    log = log_of(text, probability="P", ignore=["Secret"])
    assert list(log.records()) == [
        (2, Record(arm="3", reward=1, probability=0.25, covariates={"age": 61})),
        (4, Record(arm="4", reward=0, probability=0.75, covariates={"age": None})),
        (5, Record(arm="3", probability=0.25, covariates={"age": 7})),
    ]
    assert (log.arms, log.row_count, log.unrewarded, log.family) == ({"3": 2, "4": 1}, 3, 1, "logistic")
    assert [column.role for column in log.layout.columns] == [
        "arm",
        "reward",
        "probability",
        "covariate",
        "ignored",
    ]
    assert "line 5" in log.warnings[0]


def test_a_randomised_log_has_its_counts_checked(log_of):
    even, uneven = ("arm,won\n" + "a,0\n" * count + "b,2.5\n" * 100 for count in (110, 200))
    log = log_of(even, randomised=True)
    assert (log.warnings, log.family) == ([], "linear")
    assert {record.mode for _, record in log.records()} == {"random"}
    assert "not evenly randomised" in log_of(uneven, randomised=True).warnings[0]
    assert log_of(uneven).warnings == []


def test_suspect_columns_are_pointed_out_and_honest_ones_are_not(log_of):
    rng = random.Random(0)
    lines = ["arm,won,row,customer,when,spent,copy,age,city"]
    for i in range(600):
        age = rng.uniform(20, 80)
        won = int(rng.random() < age / 200)
        spent = won * rng.choice([0, rng.randint(1, 99)])
        lines.append(
            f"a,{won},{i},c{i},2024-03-01 10:{i % 60:02},{spent},{1 - won},{age},{rng.choice('xyz')}"
        )
    found = {warning.split("'")[1]: warning for warning in log_of("\n".join(lines)).warnings}
    expected = {"row": "an id", "customer": "an id", "when": "timestamp", "spent": "away", "copy": "away"}
    assert found.keys() == expected.keys()
    assert all(expected[name] in warning for name, warning in found.items())


def test_sentences_become_words(log_of):
    log = log_of("arm,won,query,band\n" + "".join(f"a,1,Red shoes size {i} red,a b c d\n" for i in range(30)))
    assert next(log.records())[1].covariates == {"query": ["red", "shoes", "size", "0"], "band": "a b c d"}
    assert "list of words" in log.notes[0]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("arm,won\na,1\n,0\n", {}, "line 3, column 'arm': names no arm"),
        ("arm,won\na,1\nb,maybe\n", {}, "line 3, column 'won': 'maybe' is not a number"),
        ("arm,won,p\na,1,0\n", {"probability": "p"}, "line 2, column 'p': is 0"),
        ("arm,won,x\na,1,1e30\n", {}, r"line 2: covariates\['x'\]"),
        ("arm,won\na,1\nb,1\nTotal,2\n", {}, "line 4: is a row of totals"),
        ("arm,won\na,1e30\n", {}, "line 2, column 'won'"),
        ("arm,won\na,1\n", {"ignore": ["won"]}, "two roles"),
        ("arm,won\na,1\n", {"arm": None}, "--arm and --reward"),
        ("arm,won\n" + "".join(f"a{i},1\n" for i in range(2_001)), {}, "different arms"),
    ],
    ids=range(9),
)
def test_bad_logs(log_of, text, options, message):
    with pytest.raises(InvalidInputError, match=message):
        log_of(text, **options)


def test_the_report_shows_names_as_text(log_of):
    console = Console(width=120)
    with console.capture() as shown:
        console.print(column_table(log_of("arm,won,[/bold]\x1b[2J\na,1,[red]x\n")))
    assert r"[/bold]\x1b[2J" in shown.get()
    assert "[red]x" in shown.get()


def test_hillstrom_later_outcomes_are_caught(public_file):
    log = open_log(public_file("hillstrom.csv"), Roles("segment", "visit", randomised=True))
    assert [warning.split("'")[1] for warning in log.warnings] == ["conversion", "spend"]
