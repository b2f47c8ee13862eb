"""Texts past what 32-bit offsets reach take 64-bit ones. With a limit of 0, all of them do."""

import pyarrow as pa
import pytest

import ssnpblup
from ssnpblup.inputs.tables import texts
from tests.problems import make_problem, overrides

FEATURES = ["maternal", "permanent", "litter", "residual_classes"]


def everything_from(problem, folder):
    spec, first, second = problem.write(folder), folder / "first", folder / "second"
    ssnpblup.run(spec, output=first, overrides=overrides(reliabilities="approximate", output__deviations="true"))
    ssnpblup.run(spec, output=second, overrides=overrides(solver__start=first, model__w=0.3))
    ssnpblup.changes(first, second, output=folder / "changes")
    ssnpblup.predict(first, folder / "genotypes.bed", pedigree=folder / "pedigree.csv", output=folder / "new.csv")
    files = (path for path in folder.rglob("*.csv") if path.name != "convergence.csv")
    return {path.relative_to(folder): path.read_text() for path in files}


@pytest.mark.parametrize("groups", ["none", "random"])
def test_wide_offsets_change_no_result(tmp_path, monkeypatch, groups):
    problem = make_problem(3, FEATURES, traits=2, groups=groups)
    problem.ids[5] = "=1+1"
    narrow = everything_from(problem, tmp_path / "narrow")
    monkeypatch.setattr(texts, "_MOST_NARROW", 0)
    assert texts.joined([pa.array(["a"])]).type == pa.large_string()
    wide = everything_from(problem, tmp_path / "wide")
    assert len(wide) > 15 and wide == narrow
