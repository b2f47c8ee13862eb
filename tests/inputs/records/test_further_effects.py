"""What a spec and the records must have for structures, membership and a model with no genetic effect."""

import numpy as np
import pandas as pd
import pytest

import ssnpblup
from ssnpblup import InputError
from tests import dense_threshold
from tests.problems import make_problem, read_table, relative_error, run
from tests.structured import KINDS, with_structures

FIELD = "{name: f, covariance: 1, structure: {ar1: {%s}}}"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model__random": "{name: d, column: animal, covariance: 1, structure: dominant}"}, "give one of dominance"),
        ({"model__random": "{name: d, column: pen, covariance: 1, structure: {matrix: a, inverse: b}}"}, "give one of"),
        ({"model__random": "{name: d, covariance: 1}"}, "model.random.1.column: it is missing"),
        ({"model__random": "{name: d, column: [pen, herd], weights: 1, covariance: 1}"}, "each of the 2 column"),
        ({"model__random": "{name: d, column: [animal, dam], covariance: 1, structure: pedigree}"}, "is no animal"),
        ({"model__random": FIELD % "pen: 1"}, "ar1.pen is 1: it should be less than 1"),
        ({"model__random": FIELD % "pen: -0.9999"}, "the nearest plots correlate by 0.9999, and the limit is 0.999"),
        ({"model__random": FIELD % "pen: null"}, "get them from `ssnpblup estimate`"),
        ({"model__random": FIELD % "age: 0.5"}, r"(?s)along 'age', so that needs whole numbers.*line \d+: -?\d\.\d"),
        ({"model__random": FIELD.replace("name", "column: pen, name") % "pen: 0.5"}, "remove `column` and `weights`"),
        (
            {"model__random": "{name: d, column: animal, covariance: 1, structure: pedigree}", "pedigree": "null"},
            "needs the section",
        ),
        ({"model__covariates": "{genomic: homozygosity}", "genotypes": "null"}, "homozygosity needs genotypes"),
        ({"model__covariates": "[{genomic: homozygosity}]", "genotypes__dosages": True}, "needs calls"),
        (
            {"model__genetic": "none", "reliabilities": "auto", "output__percentiles": True},
            "remove reliabilities, output.percentiles",
        ),
        ({"model": "{traits: y0, h2: 0.3, genetic: none}"}, "model.h2: it needs a genetic effect"),
    ],
)
def test_a_spec_that_cannot_be_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        run(make_problem(0).write(tmp_path), **keys)


def trial(folder, records, effect, **keys):
    pd.DataFrame(records).to_csv(folder / "y.csv", index=False)
    model = f"{{traits: y, genetic: none, residual: 1, random: [{effect}]}}"
    (folder / "run.yaml").write_text(f"phenotypes: y.csv\nmodel: {model}\n")
    summary, results = run(folder / "run.yaml", **keys)
    return summary, read_table(results / "random_effects.csv").set_index("level").y


def test_crosses_need_no_id_of_their_own(tmp_path):
    (tmp_path / "ped.csv").write_text("animal,sire,dam\np,0,0\nq,0,0\nr,p,q\n")
    records = {"y": [3, 1, 4, 1, 5], "a": ["p", "p", "q", "r", "r"], "b": ["q", "r", "r", "r", "0"]}
    effect = "{name: gca, column: [a, b], weights: [1, 1], covariance: 2, structure: pedigree}"
    summary, found = trial(tmp_path, records, effect, pedigree=str(tmp_path / "ped.csv"))
    A, Z = np.array([[1, 0, 0.5], [0, 1, 0.5], [0.5, 0.5, 1]]), np.array([[1, 1, 0], [1, 0, 1], [0, 1, 1], [0, 0, 2]])
    Z, y = np.vstack([Z, [0, 0, 1]]), np.array(records["y"])
    V_inverse = np.linalg.inv(2 * Z @ A @ Z.T + np.eye(5))
    assert np.allclose(found[[*"pqr"]], 2 * A @ Z.T @ V_inverse @ (y - (V_inverse @ y).sum() / V_inverse.sum()))
    assert not summary["warnings"] and summary["counts"]["animals"] == 3
    assert trial(tmp_path, records, "{name: e, column: a, covariance: 1}")[0]["counts"]["animals"] == 0


def test_the_direct_method_counts_the_fill_of_varieties_scattered_over_a_field(tmp_path, monkeypatch):
    monkeypatch.setenv("SSNPBLUP_MEMORY_MB", "1500")
    plots, rng = np.arange(200**2), np.random.default_rng(0)
    records = {"row": plots // 200, "col": plots % 200, "variety": rng.permutation(plots) // 3, "y": plots % 7}
    field = FIELD % "row: 0.7, col: 0.5"
    assert trial(tmp_path, records, field, solver__method="direct")[0]["converged"]
    with pytest.raises(InputError, match="The direct method needs"):
        trial(tmp_path, records, field + ", {name: v, column: variety, covariance: 1}", solver__method="direct")


def test_members_share_levels_and_add_up_and_an_empty_cell_loads_on_nothing(tmp_path):
    records = {"a": ["x", "x", "z", None, "y"], "b": ["x", "y", None, None, "z"], "n": [1, 2, None, None, None]}
    effect = "{name: e, column: [a, b], weights: [1, n], covariance: 2}"
    summary, found = trial(tmp_path, records | {"y": [3, 1, 4, 1, 5]}, effect)
    Z, y = np.array([[2, 0, 0], [1, 2, 0], [0, 0, 1], [0, 0, 0]]), np.array([3, 1, 4, 1])
    V_inverse = np.linalg.inv(2 * Z @ Z.T + np.eye(4))
    assert np.allclose(found[["x", "y", "z"]], 2 * Z.T @ V_inverse @ (y - (V_inverse @ y).sum() / V_inverse.sum()))
    assert not summary["warnings"] and "n is missing (line 6: y)" in (tmp_path / "results/excluded.csv").read_text()


def test_what_needs_breeding_values_is_refused_and_the_results_are_kept_safe(tmp_path):
    trial(tmp_path, {"row": [1, 2, 4], "y": [1, 2, 4]}, FIELD % "row: 0.5")
    with pytest.raises(InputError, match="with breeding values"):
        ssnpblup.predict(tmp_path / "results", tmp_path / "y.csv", tmp_path / "out.csv")
    with pytest.raises(InputError, match="holds no breeding values"):
        ssnpblup.changes(tmp_path / "results", tmp_path / "results", tmp_path / "changes")
    with pytest.raises(InputError, match="holds the results of `ssnpblup run`"):
        ssnpblup.estimate(tmp_path / "run.yaml")


def test_coordinates_are_refused_for_a_grid(tmp_path):
    records = {"row": np.arange(400), "col": np.arange(400), "y": np.arange(400) % 7}
    with pytest.raises(InputError, match="400 records of 'f' are spread over a grid of 160,000 cells.*`within`"):
        trial(tmp_path, records, FIELD % "row: 0.5, col: 0.5")


def test_many_fields_stay_apart(tmp_path):
    field, row = np.divmod(np.arange(15), 3)
    y = np.random.default_rng(0).normal(size=15)
    effect = "{name: f, covariance: 1, structure: {ar1: {row: 0.5}, within: field}}"
    found = trial(tmp_path, {"field": field + 1, "row": row + 1, "y": y}, effect)[1]
    G = (field[:, None] == field) * 0.5 ** abs(row[:, None] - row)
    V_inverse = np.linalg.inv(G + np.eye(15))
    expected = G @ V_inverse @ (y - (V_inverse @ y).sum() / V_inverse.sum())
    assert relative_error(found[[f"{f + 1}*{r + 1}" for f, r in zip(field, row, strict=True)]], expected) < 1e-6


def test_structures_go_with_categorical_traits(tmp_path):
    problem = dense_threshold.scored(with_structures(make_problem(1, traits=2, animals=90), KINDS, 1), [3])
    for method in ("pcg", "direct"):
        found = read_table(run(problem.write(tmp_path), solver__method=method)[1] / "breeding_values.csv")
        assert relative_error(found.loc[problem.ids, ["y0", "y1"]], dense_threshold.solve(problem).values) < 1e-6


@pytest.mark.parametrize("twin", ["1.0", "001"])
def test_members_spelt_in_two_ways_are_warned_of(tmp_path, twin):
    records = {"a": ["1", "2", "3"], "b": ["4", "5", twin], "y": [3, 1, 4]}
    (warning,) = trial(tmp_path, records, "{name: e, column: [a, b], weights: [1, 1], covariance: 2}")[0]["warnings"]
    assert "the columns a, b share their levels" in warning and repr(twin) in warning


def test_dominance_on_animals_without_genotypes_is_warned_of(tmp_path):
    problem = with_structures(make_problem(1), ["dominance"], 1, plain=True)
    assert not any("no dominance" in text for text in run(problem.write(tmp_path))[0]["warnings"])
    problem.records = problem.records[~problem.records.animal.isin(problem.genotyped)]
    assert any("no dominance" in text for text in run(problem.write(tmp_path))[0]["warnings"])
