"""Covariates that are words."""

import numpy as np
import pandas as pd
import pytest

import forestall as fs

TIME = [2.0, 4.0, 10.0, 30.0, 5.0, 9.0]
MATERIAL = ["steel", "steel", "iron", "iron ", "pvc", "pvc"]


def test_each_level_gets_its_own_mean_life():
    records = fs.Lifetimes.censored(TIME, covariates=pd.DataFrame({"material": MATERIAL}))
    fitted = fs.fit(fs.Exponential, records)
    assert fitted.estimates["coefficients[material=steel vs iron]"] == pytest.approx(np.log(3 / 20))
    for table in ({"material": ["pvc", "iron", "steel"]}, ["pvc", "iron", "steel"]):
        np.testing.assert_allclose(fitted.model.at(table).scale, [7, 20, 3], rtol=1e-6)
    assert fitted.model.at({"material": "iron"}).scale == pytest.approx(20)
    with pytest.raises(ValueError, match="'brass' is none of the levels iron, pvc, steel"):
        fitted.model.at({"material": "brass"})


def test_words_stand_beside_numbers_and_categories_may_look_like_numbers():
    table = {"grade": pd.Categorical(["316L", "304", "316L"]), "load": [5, 6, 7]}
    records = fs.Lifetimes.censored([1, 2, 3], covariates=table)
    np.testing.assert_array_equal(records.covariates, [[1, 5], [0, 6], [1, 7]])
