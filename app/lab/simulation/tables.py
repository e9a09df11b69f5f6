"""Labelled tables as bandit problems."""

from collections.abc import Sequence

from app.lab.logs.tables import is_prose
from app.lab.reading import Table
from app.lab.reading.common import located
from app.lab.simulation.scenarios import Labelled
from gmcp_bandit.data.words import words
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.limits import MAX_ARMS

_DOSE = "Therapeutic Dose of Warfarin"
_FIRST_DRUG, _LAST_DRUG = "Aspirin", "Herbal Medications, Vitamins, Supplements"
_KNOWN_BEFORE_DOSING = (
    "Gender",
    "Race",
    "Ethnicity",
    "Age",
    "Height (cm)",
    "Weight (kg)",
    "Diabetes",
    "Congestive Heart Failure and/or Cardiomyopathy",
    "Valve Replacement",
    "Current Smoker",
)


def warfarin(table: Table) -> Labelled:
    """The patients who have a weekly dose: low up to 21 mg, high from 49 mg, else medium."""
    names = [column.name for column in table.columns]
    drugs = names[names.index(table.find(_FIRST_DRUG)) : names.index(table.find(_LAST_DRUG)) + 1]
    genotypes = [name for name in names if name.lower().endswith("consensus")]
    columns = [*map(table.find, _KNOWN_BEFORE_DOSING), *drugs, *genotypes]
    dose = table.find(_DOSE)
    if next(column for column in table.columns if column.name == dose).kind != "number":
        raise InvalidInputError(
            "invalid_table", f"column {quoted(dose)} must hold numbers; use the IWPC file"
        )
    patients = [row for row in table.rows() if row[dose] is not None]
    labels = ["low" if row[dose] <= 21 else "high" if row[dose] >= 49 else "medium" for row in patients]
    return Labelled([{name: row[name] for name in columns} for row in patients], labels)


def labelled(table: Table, label: str, ignore: Sequence[str] = ()) -> Labelled:
    """Any table: its labels are the arms, and its other columns the covariates."""
    label = table.find(label)
    rows = []
    for line, row in table.numbered_rows(text=[label], skip=ignore):
        if row.get(label) is None:
            raise InvalidInputError(
                "invalid_table", located("has no label; fill it in or remove the row", line, label)
            )
        rows.append(row)
    labels = [row.pop(label) for row in rows]
    if not 2 <= (count := len(set(labels))) <= MAX_ARMS:
        raise InvalidInputError(
            "invalid_table",
            f"--label: the column has {count:,} different values; name one with 2 to {MAX_ARMS:,}",
        )
    for column in table.columns:
        texts = [row[column.name] for row in rows if isinstance(row.get(column.name), str)]
        if texts and is_prose(texts[:2_000]):
            table.file_notes.append(
                f"column {quoted(column.name)} is free text, and is read as its set of words"
            )
            for row in rows:
                if isinstance(row.get(column.name), str):
                    row[column.name] = words(row[column.name])
    return Labelled(rows, labels)
