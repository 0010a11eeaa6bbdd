"""Where a search starts, and the check that shares its first factorisation."""

import numpy as np
import pandas as pd
import pytest

import varcomp as vc
from benchmarks.simulate import breeding


@pytest.mark.parametrize("recorded", [1.0, 0.6])
def test_an_animal_model_starts_from_the_likeness_of_parents_and_offspring(recorded):
    data = breeding(np.random.default_rng(0), 8000)
    records = data.sample(frac=recorded, random_state=0)
    fit = vc.fit("y ~ factor(herd) + (1|animal)", records, covariances={"animal": vc.pedigree(data)})
    assert fit.history.iloc[0, :2].tolist() == pytest.approx([1, 2], abs=0.25)


@pytest.mark.parametrize("start", [None, {"id": 1.0, "Residual": 1e-9}, {"id": 0.0, "Residual": 1.0}])
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_unrelated_animals_are_refused_from_any_start(start, method):
    data = pd.DataFrame({"id": np.arange(1, 201), "sire": 0, "dam": 0, "y": np.random.default_rng(0).normal(size=200)})
    with pytest.raises(vc.VarcompError, match="id cannot be told from the residual"):
        vc.fit("y ~ (1|id)", data, method, covariances={"id": vc.pedigree(data)}, start=start)


@pytest.mark.parametrize("method", ["reml", "ml", "mivque0"])
def test_a_group_that_the_fixed_effects_fit_exactly_is_refused(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": ["lone", *"ab" * 20], "lot": rng.integers(5, size=41), "y": rng.normal(size=41)})
    with pytest.raises(vc.VarcompError, match="lone"):
        vc.fit("y ~ g + (1|lot)", data, method, residual_by="g")
