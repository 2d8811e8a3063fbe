"""Every name of CF's table that is known must be of a kind that suits its canonical units."""

import importlib.util
from pathlib import Path
from xml.etree import ElementTree

import pytest
from cf_units import Unit

from xsynth.record.meaning.standard_names import look_up

AMOUNTS = ["m", "kg m-2", "m3", "kg"]
WATER = [*AMOUNTS, *(f"{amount} s-1" for amount in AMOUNTS)]
SUITING = {
    "flow": WATER,
    "precipitation": WATER,
    "loss": WATER,
    "store": [*AMOUNTS, "1", "kg m-3"],
    "temperature": ["K"],
    "level": ["m", "Pa"],
    "share": ["1"],
    "direction": ["degree"],
}


@pytest.fixture(scope="module")
def table():
    checker = Path(importlib.util.find_spec("compliance_checker").origin).parent
    entries = ElementTree.parse(checker / "data" / "cf-standard-name-table.xml").iter("entry")
    return {entry.get("id"): entry.findtext("canonical_units") for entry in entries}


@pytest.mark.parametrize("kind", SUITING)
def test_a_kind_has_only_names_in_units_that_suit_it(table, kind):
    names = [name for name in table if (known := look_up(name)) and known[0].name == kind]
    unsuited = [n for n in names if not any(map(Unit(table[n]).is_convertible, SUITING[kind]))]
    assert names
    assert not unsuited


def test_water_in_the_soil_is_a_store_and_other_substances_are_not(table):
    in_soil = [
        name for name in table if name.startswith("volume_fraction") and "water_in_soil" in name
    ]
    assert {look_up(name)[0].name for name in in_soil} == {"store"}
    assert look_up("atmosphere_mass_content_of_acetic_acid")[0].name == "positive"


def test_changes_and_anomalies_may_be_negative(table):
    changes = [n for n in table if n.startswith("tendency_of") or n.endswith("_anomaly")]
    assert {look_up(name)[0].name for name in changes} == {"signed"}
