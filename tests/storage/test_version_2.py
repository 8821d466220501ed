"""`version_2.json` holds what version 2 added. Never rewrite it to make a test pass."""

import json
from pathlib import Path

import pandas as pd
import pytest
from support import round_trip

import forestall as fs

PATH = Path(__file__).with_name("version_2.json")
RULE = fs.Rule([10.5, 9.4, 9.1], [8.0, 4.0, 2.0], first_wait=12.0)


def test_it_opens_whole(tmp_path):
    stored = fs.load(PATH)
    assert list(stored) == ["walls", "readings", "id"] and stored["id"] == 2**53 + 1
    advice = stored["walls"].advise(RULE, stored["readings"])
    assert dict(zip(advice.units, advice.wait.tolist(), strict=True)) == {"a": 4, "b": 0, "c": 4}
    fs.save(stored, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(PATH.read_text())


def test_numbers_as_tags_stay_with_their_units(tmp_path):
    wear = fs.GammaProcess(2.0, 10.0, initial=12.0, falling=True)
    walls = fs.ConditionBased(wear, pd.Series({7: 10.0, 3: 8.0}), fs.Costs(1, 20, 200))
    readings = fs.Readings([3, 7], [8.0, 8.0], [10.0, 10.0])
    assert round_trip(walls, tmp_path).advise(RULE, readings).wait.tolist() == [4, 0]


def test_tags_of_the_wrong_length_are_refused(tmp_path):
    (tmp_path / "cut.json").write_text(PATH.read_text().replace('"spare", ', ""))
    with pytest.raises(ValueError, match="tags must hold"):
        fs.load(tmp_path / "cut.json")
