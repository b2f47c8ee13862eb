import csv

import numpy as np
import pandas as pd
import pytest

import ssnpblup
from ssnpblup.analyses.deviations import deviations
from ssnpblup.errors import InputError
from tests import dense
from tests.analyses.evaluated import evaluated
from tests.dense_threshold import scored
from tests.problems import make_problem, read_table, run
from tests.shared_files import shared
from tests.simulation import Scheme, simulate


def against_reference(name, file, tmp_path):
    folder = shared("references", name)
    ssnpblup.run(folder / "run.yaml", overrides=["output.report=false"], output=tmp_path / "out")
    expected = read_table(folder / file).filter(regex=":(d?yd|drp)")
    return read_table(tmp_path / "out/deviations.csv").loc[expected.index, expected.columns], expected


def test_mrode(tmp_path):
    found, expected = against_reference("deviations-mrode", "expected_deviations.csv", tmp_path)
    np.testing.assert_allclose(found.where(expected.notna()), expected, atol=0.002)


def test_gryphons_match_the_package_DRP(tmp_path):
    found, expected = against_reference("deregression-gryphon", "expected_deregressed.csv", tmp_path)
    assert found.shape[1] == 3
    np.testing.assert_allclose(found, expected, atol=1e-5)


def least_squares(design, variance, y, wanted):
    """Each wanted combination and its precision, or NaN if it cannot be estimated."""
    if not len(y):
        return np.full((2, len(wanted)), np.nan)
    root = np.linalg.cholesky(variance)
    whitened = np.linalg.solve(root, design)
    inverse = np.linalg.pinv(whitened, rcond=1e-10)
    is_estimable = abs(wanted @ inverse @ whitened - wanted).max(axis=1) < 1e-8
    K = np.where(is_estimable[:, None], wanted @ inverse, np.nan)
    return np.array([K @ np.linalg.solve(root, y), 1 / np.square(K).sum(axis=1)])


def dense_deviations(problem, wanted):
    """Generalised least squares on the corrected records: an animal's own, and all those of a parent's offspring."""
    answer, n, k = dense.solve(problem), len(problem.parents), wanted.shape[1]
    y, Z, R, P, animal, G0 = answer.algebra.values()
    Z = Z.reshape(len(y), n, -1)[np.arange(len(y)), animal, :k]
    a = answer.values[:, :k]
    corrected = R @ P @ y + np.sum(Z * a[animal], axis=1)

    A = dense.relationship_matrix(problem.parents, problem.spec["pedigree"]["inbreeding"])
    halves = sum(np.eye(n + 1)[np.maximum(parent, -1), :n] for parent in problem.parents.T) / 2
    mendelian = np.diag((np.eye(n) - halves) @ A @ (np.eye(n) - halves).T)
    unknown = (np.r_[answer.groups, [answer.ungrouped]] - answer.base)[:, :k]  # the last is a parent in no group
    average = np.array([sum(a[p] if p >= 0 else unknown[-2 - p] for p in pair) / 2 for pair in problem.parents])
    variance = R + (animal[:, None] == animal) * mendelian[animal] * (Z @ G0[:k, :k] @ Z.T)

    own, daughters = [], []
    for i in range(n):
        rows = animal == i
        own.append(least_squares(Z[rows], R[np.ix_(rows, rows)], corrected[rows], wanted))
        h = halves[animal, i][:, None]
        rows, less_mates = h[:, 0] > 0, corrected - np.sum(Z * (average[animal] - h * a[i]), axis=1)
        daughters.append(least_squares((h * Z)[rows], variance[np.ix_(rows, rows)], less_mates[rows], wanted))
    return np.array(own), np.array(daughters), G0[:k, :k]


PROBLEMS = {
    "three traits, missing": lambda: make_problem(1, ["permanent", "weights", "base"], traits=3),
    "maternal": lambda: make_problem(2, ["maternal", "litter", "j_factor"], traits=2, groups="random"),
    "regression": lambda: make_problem(3, ["regression", "permanent", "base"], traits=2, groups="fixed"),
    "no genotypes": lambda: make_problem(4, ["no_inbreeding"], genotyped=0),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_yield_deviations_are_least_squares_estimates(tmp_path, name):
    problem = PROBLEMS[name]()
    problem.parents[-1] = problem.parents[-1].max()  # a selfing
    evaluation = evaluated(problem.write(tmp_path), output__deviations=True, solver__tolerance=1e-11)
    model, k = problem.spec["model"], evaluation.model.design.k
    direct = k // (1 + ("maternal" in model["genetic"]))
    wanted = np.r_[np.eye(direct), [np.arange(direct) + 1.0]]  # and an index
    names = [f"c{row}" for row in range(len(wanted))]
    columns = deviations(evaluation, names, np.pad(wanted, ((0, 0), (0, k - direct))))
    table = pd.DataFrame(columns, evaluation.study.animals.ids.to_pylist()).loc[problem.ids]

    own, daughters, G = dense_deviations(problem, wanted)
    R = np.kron(np.eye(direct // len(model["traits"])), model["residual"])
    expected = {
        "yd": own[:, 0],
        "yd_weight": own[:, 1] * np.diag(wanted @ R @ wanted.T),
        "dyd": daughters[:, 0],
        "dyd_weight": daughters[:, 1] * 2 * np.diag(wanted @ G @ wanted.T),
    }
    for figure, values in expected.items():
        assert np.isnan(values).any() and not np.isnan(values).all(axis=0).any()
        np.testing.assert_allclose(table[[f"{name}:{figure}" for name in names]], values, rtol=1e-6, atol=1e-6)


def test_deregression_gives_back_a_single_record_when_a_parent_is_unknown(tmp_path):
    """With at most one parent the equations are exact, once the mean is as good as known."""
    parents = {"sire": "s2,0", "dam": "0,d3", "none": "0,0", "young": "s1,d1", "selfed": "s4,s4"}
    y = {"sire": -2.0, "dam": 1.0, "none": 4.0, "selfed": 1.0, "s1": 2.0, "d1": -1.0, "s2": 5.0}
    y |= {f"other{i}": 0.0 for i in range(5000)}
    rows = (f"{animal},{parents.get(animal, '0,0')}" for animal in [*y, "young", "d3", "s4"])
    (tmp_path / "pedigree.csv").write_text("\n".join(["animal,sire,dam", *rows]))
    pd.Series(y, name="y").to_csv(tmp_path / "y.csv", index_label="animal")
    (tmp_path / "run.yaml").write_text(
        "{pedigree: pedigree.csv, phenotypes: y.csv, model: {traits: [y], h2: 0.4}, reliabilities: exact, "
        "output: {deviations: true, report: false}}"
    )
    table = read_table(run(tmp_path / "run.yaml")[1] / "deviations.csv")
    some = ["sire", "dam", "none"]
    np.testing.assert_allclose(table.loc[some, "y:drp"], [y[animal] for animal in some], atol=0.01)
    np.testing.assert_allclose(table.loc[some, "y:drp_reliability"], 0.4, atol=0.001)
    assert table.loc[["young", "selfed"]].filter(like=":drp").isna().all(axis=None)


def test_what_is_not_defined_is_empty(tmp_path):
    def filled(problem, **keys):
        table = read_table(run(problem.write(tmp_path), output__deviations=True, **keys)[1] / "deviations.csv")
        return {name.removeprefix("y0:") for name in table.dropna(axis=1, how="all")}

    counts, yields = {"offspring", "herds", "contemporary_groups"}, {"yd", "yd_weight", "dyd", "dyd_weight"}
    proofs, maternal = {"drp", "drp_reliability"}, make_problem(1, ["maternal"])
    assert filled(maternal) == counts | yields
    direct = counts | yields | proofs | {"drp_weight"}
    assert filled(maternal, reliabilities="exact") == direct | {f"maternal:{name}" for name in proofs}
    curves = {f"{term}:{name}" for term in (0, 1) for name in yields | proofs}
    assert filled(make_problem(1, ["regression", "permanent"]), reliabilities="exact") == counts | curves


def test_counts_and_a_herd_that_is_not_in_the_model(tmp_path):
    problem = make_problem(3, ["permanent"], traits=2, genotyped=0)
    problem.spec["model"]["fixed"] = ["sex", "pen"]
    problem.records["farm"] = problem.records.herd.where(problem.records.herd > 1)
    spec = problem.write(tmp_path)
    plain, results = run(spec, output__deviations=True)
    assert read_table(results / "deviations.csv")["y0:herds"].isna().all()
    assert run(spec, output__deviations="{herd: farm}")[0]["counts"] == plain["counts"]
    table = read_table(results / "deviations.csv").loc[problem.ids]
    for trait in ("y0", "y1"):
        records = problem.records.dropna(subset=trait)
        families = [records[(problem.parents[records.animal] == i).any(axis=1)] for i in range(len(table))]
        for figure, column in {"offspring": "animal", "herds": "farm", "contemporary_groups": "pen"}.items():
            assert list(table[f"{trait}:{figure}"]) == [family[column].nunique() for family in families]
    with pytest.raises(InputError, match="'flock'"):
        run(spec, output__deviations="{herd: flock}")
    assert "deviations.csv" not in run(spec)[0]["files"] and not (results / "deviations.csv").exists()


def test_ids_stay_text(tmp_path):
    problem = make_problem(1, genotyped=0)
    problem.ids[:5] = ["<b>", "=1+1", "007", "@x", 'a,"b"']
    with (run(problem.write(tmp_path), output__deviations=True)[1] / "deviations.csv").open(newline="") as file:
        ids = {row["animal"] for row in csv.DictReader(file)}
    assert ids == {"<b>", "'=1+1", "007", "'@x", 'a,"b"', *problem.ids[5:]}


def test_an_index_has_the_weighted_sum_of_its_effects_deviations(tmp_path):
    keys = {"output__deviations": True, "reliabilities": "exact", "indexes": "{merit: {y0: 1, y1: -2}, twice: {y0: 2}}"}
    table = read_table(run(make_problem(2, traits=2).write(tmp_path), **keys)[1] / "deviations.csv")
    for figure in ("yd", "dyd"):
        expected = table[f"y0:{figure}"] - 2 * table[f"y1:{figure}"]
        assert expected.notna().sum() > 10
        np.testing.assert_allclose(table[f"merit:{figure}"], expected, atol=1e-8)
    np.testing.assert_allclose(table["twice:drp"], 2 * table["y0:drp"], rtol=1e-8)


def test_a_categorical_trait_has_deviations_and_tests_on_the_liability_scale(tmp_path):
    """An unrelated animal has u = w YD / (w + lambda), as for a linear trait."""
    problem = scored(make_problem(1, animals=120, pedigree=False, w=1 - 1e-9), [2])
    results = run(problem.write(tmp_path), output__deviations=True, output__snp_tests="exact")[1]
    table, values = (read_table(results / f"{name}.csv") for name in ("deviations", "breeding_values"))
    model, weight = problem.spec["model"], table["y0:yd_weight"]
    ratio = model["residual"][0][0] / model["genetic"]["covariance"][0][0]
    assert weight.between(0, 1, "neither").all()
    np.testing.assert_allclose(values.y0, weight * table["y0:yd"] / (weight + ratio), atol=1e-5)
    assert read_table(results / "snp_effects.csv")["y0:se"].notna().all()


def test_a_metafounder_changes_no_proof(tmp_path):
    problem = simulate(0, Scheme(generations=4, genotyped=(), selected=False)).problem
    problem.spec |= {"reliabilities": "exact", "output": {"deviations": True, "report": False}}
    plain = read_table(run(problem.write(tmp_path))[1] / "deviations.csv").loc[problem.ids].filter(like=":drp")
    problem.parents[problem.parents < 0], problem.gamma = -2, np.array([[0.7]])
    problem.spec["pedigree"] |= {"groups": "metafounders", "gamma": "gamma.csv"}
    problem.spec["model"]["genetic"]["covariance"] = [[0.3 / (1 - 0.7 / 2)]]
    table = read_table(run(problem.write(tmp_path))[1] / "deviations.csv").loc[problem.ids]
    np.testing.assert_allclose(table[plain.columns], plain, atol=1e-4)
    sampled = read_table(run(tmp_path / "run.yaml", reliabilities="approximate")[1] / "deviations.csv").loc[problem.ids]
    for young in (table[problem.year == 2013], sampled[problem.year == 2013]):
        assert young["y0:drp_reliability"].mean() == pytest.approx(0.3, abs=0.01)
        assert (young["y0:drp"] - young["y0:yd"]).std() < 0.05 * young["y0:yd"].std()
