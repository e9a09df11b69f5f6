"""Labelled tables as bandit problems."""


from app.lab.reading import Table
from app.lab.simulation.scenarios import Labelled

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
    patients = [row for row in table.rows() if row[dose] is not None]
    labels = ["low" if row[dose] <= 21 else "high" if row[dose] >= 49 else "medium" for row in patients]
    return Labelled([{name: row[name] for name in columns} for row in patients], labels)
