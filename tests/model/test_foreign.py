"""Foreign proofs, against the dense definition and against the evaluation that they come from."""

import copy

import numpy as np
import pandas as pd
import pytest

import ssnpblup
from ssnpblup import InputError, NotConvergedError
from ssnpblup.pedigree import deregression
from ssnpblup.pedigree.pedigree import sort_pedigree
from tests import dense, dense_threshold
from tests.conftest import seeds
from tests.dense_routine import deregressed
from tests.model.test_social import in_groups
from tests.problems import make_problem, mixed_problem, overrides, read_table, relative_error, run
from tests.simulation import Scheme, simulate


def with_proofs(problem, combinations, seed=0, count=25, file="foreign"):
    """Made up, on a base far from ours. Half were sent, and some are less reliable than their relatives make them."""
    rng, tables = np.random.default_rng(seed), {}
    G0 = np.array(problem.spec["model"]["genetic"]["covariance"])
    for name, c in combinations.items():
        sd, reliability = np.sqrt(c @ G0 @ c), rng.uniform(0.15, 0.95, count).round(2)
        table = pd.DataFrame({"proof": 100 + sd * rng.normal(size=count), "reliability": reliability})
        table["sent_proof"] = (table.proof - 97 + sd * rng.normal(0, 0.3, count)).where(rng.random(count) < 0.5)
        table["sent_reliability"] = (reliability * rng.uniform(0.2, 0.8, count)).round(3) + 0 * table.sent_proof
        tables[name] = table.set_axis(rng.choice(len(problem.parents), count, replace=False))
        problem.proofs.append((np.array(c, float), tables[name]))
    for stem, prefix, unit in ((file, "", 100), (f"{file}_sent", "sent_", 1)):
        columns = {name: table[f"{prefix}proof"] for name, table in tables.items()}
        columns |= {f"{name}_reliability": unit * table[f"{prefix}reliability"] for name, table in tables.items()}
        problem.files[f"{stem}.csv"] = pd.DataFrame(columns).rename(problem.name).rename_axis("animal").to_csv()
    problem.spec.setdefault("external", []).append({"file": f"{file}.csv", "sent": f"{file}_sent.csv"})
    return problem


def found(problem, folder, names, table="breeding_values"):
    return read_table(folder / f"{table}.csv").loc[problem.ids, names].to_numpy()


@pytest.mark.parametrize("seed", seeds(range(16), usually=5))
def test_any_model_matches_the_dense_definition(tmp_path, seed):
    """Proofs of an effect in one file, and of an index over all traits in another."""
    problem = mixed_problem(seed, animals=70)
    model, rng = problem.spec["model"], np.random.default_rng(seed)
    traits, k, is_curve = model["traits"], len(model["genetic"]["covariance"]), "regression" in model["genetic"]
    weights = rng.uniform(-3, 3, len(traits)).round(2)
    terms = [f"{trait}@100" for trait in traits] if is_curve else traits
    problem.spec["indexes"] = {"merit": dict(zip(terms, weights.tolist(), strict=True))}
    c = np.kron(dense.legendre(pd.DataFrame({"dim": [100]}), model["genetic"].get("regression"))[0], weights)
    with_proofs(problem, {traits[-1] + ":0" * is_curve: np.eye(k)[len(traits) - 1]}, seed)
    with_proofs(problem, {"merit": np.r_[c, np.zeros(k - len(c))]}, seed + 1, file="other")

    summary, folder = run(problem.write(tmp_path), reliabilities="exact", solver__formulation=6 - seed % 6)
    expected = dense.solve(problem)
    assert relative_error(found(problem, folder, summary["effects"]), expected.values) < 2e-6
    assert np.abs(found(problem, folder, summary["effects"], "reliabilities") - expected.reliability).max() < 1e-6
    assert summary["counts"]["foreign_proofs"] == 50 and summary["counts"]["records"] <= len(problem.records)


def test_with_social_effects_and_log_linear(tmp_path):
    problem = in_groups(make_problem(2, ["weights"], traits=2), 2)
    problem.spec["model"]["residual"] = {"covariance": problem.spec["model"]["residual"], "log_linear": {"age": 0.4}}
    summary, folder = run(spec := with_proofs(problem, {"y1": np.eye(4)[1]}).write(tmp_path))
    assert ssnpblup.check(spec, overrides=["estimate.method=exact"])["estimate_memory_mb"]
    assert relative_error(found(problem, folder, summary["effects"]), dense.solve(problem).values) < 2e-6


def test_proofs_of_a_categorical_trait_are_of_its_liability(tmp_path):
    problem = dense_threshold.scored(make_problem(4, traits=2, animals=110), [3])
    problem.spec["indexes"] = {"merit": {"y0": 2, "y1": -1}}
    spec = with_proofs(problem, {"y0": np.eye(2)[0], "merit": np.array([2, -1])}).write(tmp_path)
    summary, folder = run(spec, reliabilities="exact", output__deviations=True, validation="{column: year, from: 2005}")
    expected = dense_threshold.solve(problem)
    assert relative_error(found(problem, folder, summary["effects"]), expected.values) < 2e-6
    assert relative_error(found(problem, folder, ["y0:se", "y1:se"], "reliabilities"), expected.se) < 1e-5


@pytest.fixture(scope="module")
def blended(tmp_path_factory):
    problem = make_problem(6, traits=2, animals=110)
    problem.spec["indexes"] = {"merit": {"y0": 1, "y1": 0.5}}
    with_proofs(problem, {"y0": np.eye(2)[0], "merit": np.array([1, 0.5])}, count=40)
    spec = problem.write(tmp_path_factory.mktemp("blended"))
    keys = {"output__deviations": True, "output__report": True, "validation": "{column: year, from: 2005}"}
    return problem, spec, *run(spec, reliabilities="exact", **keys)


def test_external_csv_has_the_weights_and_pseudo_records(blended):
    problem, _, _, folder = blended
    table, G0 = read_table(folder / "external.csv"), np.array(problem.spec["model"]["genetic"]["covariance"])
    for name, (c, proofs) in zip(["y0", "merit"], problem.proofs, strict=True):
        animals, D, y = dense.pseudo_records(proofs, dense.relationship_matrix(problem.parents), c @ G0 @ c)
        own = table[table.effect == name].loc[[problem.ids[i] for i in animals]]
        assert len(animals) == (table.weight[table.effect == name] > 0).sum() < 40
        np.testing.assert_allclose(own.weight, D, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(own.weight * own.pseudo_record, D * y, rtol=1e-5, atol=1e-6)
    assert "Foreign proofs" in (folder / "report.html").read_text()


def test_a_proof_is_no_record_and_gives_no_yield_deviation(blended):
    problem, _, _, folder = blended
    animals = np.setdiff1d(problem.proofs[0][1].index, problem.records.dropna(subset="y0").animal)
    assert len(animals) > 5 and np.isnan(found(problem, folder, ["y0:yd"], "deviations")[animals]).all()
    assert not found(problem, folder, ["records"])[np.setdiff1d(animals, problem.records.animal)].any()


def test_the_animals_that_validation_compares_lose_their_proofs(blended):
    problem, _, summary, _ = blended
    records, part = problem.records.dropna(subset=["y0", "y1"], how="all"), copy.copy(problem)
    early, part.without_proofs = records.query("year < 2005"), records.query("year >= 2005").animal
    compared = np.intersect1d(part.without_proofs, problem.genotyped)
    assert np.isin(compared, problem.proofs[0][1].index).any()
    whole, partial = dense.solve(problem).values[compared, 0], dense.solve(part, early).values[compared, 0]
    assert summary["validation"]["effects"]["y0"]["correlation"] == pytest.approx(np.corrcoef(whole, partial)[0, 1])
    assert "foreign proofs" in summary["validation"]["caveat"]


def test_approximate_reliabilities_count_them(blended, tmp_path):
    problem, spec, _, folder = blended
    ssnpblup.run(spec, overrides=["reliabilities=approximate"], output=tmp_path)
    exact, approximate = (found(problem, own, ["y0", "y1", "merit"], "reliabilities") for own in (folder, tmp_path))
    assert np.sqrt(np.square(exact - approximate).mean()) < 0.02


def test_changes_names_a_new_proof_and_a_checkpoint_goes_with_the_proofs(blended, tmp_path):
    problem, _, _, old = blended
    spec, new = problem.write(tmp_path), tmp_path / "results"
    with pytest.raises(NotConvergedError):
        run(spec, solver__max_iterations=3)
    ssnpblup.run(spec, overrides=["indexes.merit.y1=2"], resume=True)
    assert "the spec changed" in (new / "run.log").read_text()

    table = pd.read_csv(tmp_path / "foreign.csv", index_col=0)
    bull = table.y0.first_valid_index()
    table.loc[bull, "y0"] += 2
    table.to_csv(tmp_path / "foreign.csv")
    run(spec)
    ssnpblup.changes(old, new, tmp_path / "changes", report=False)
    causes = read_table(tmp_path / "changes/changes.csv").cause
    assert list(causes.index[causes.str.contains("proof")]) == [bull]


def test_variances_and_likelihoods_are_of_the_own_records(tmp_path):
    spec = with_proofs(make_problem(7, animals=90), {"y0": np.ones(1)}).write(tmp_path)
    figures = []
    for number, more in enumerate(([], ["external=[]"])):
        rows = ssnpblup.compare(spec, overrides=["compare.w=[0.1, 0.9]", *more], output=tmp_path / f"c{number}")
        summary = ssnpblup.estimate(spec, overrides=more, output=tmp_path / f"e{number}")
        figures.append([*(row["log_likelihood"] for row in rows), summary["log_likelihood"]])
    np.testing.assert_allclose(*figures, atol=1e-6)
    assert min(figures[0][:2]) < -1e-3


def test_a_home_fifth_with_the_joint_proofs_comes_close_to_the_joint_evaluation(tmp_path):
    scheme = Scheme(generations=6, born=1000, sires=24, herds=10, markers=30, recorded="females", genotyped=())
    problem = simulate(3, scheme).problem
    daughters = np.bincount(problem.parents[problem.records.animal, 0] + 1, minlength=len(problem.parents) + 1)[1:]
    sires, tables = np.array(problem.ids)[daughters >= 10], {}

    def evaluated(name, **keys):
        folder = run(problem.write(tmp_path), reliabilities="exact", **keys)[1]
        columns = {"y0": "breeding_values", "y0_reliability": "reliabilities"}
        tables[name] = pd.DataFrame({key: read_table(folder / f"{own}.csv").y0[sires] for key, own in columns.items()})
        problem.files[f"{name}.csv"] = tables[name].to_csv()
        return tables[name] - tables["joint"]

    evaluated("joint")
    problem.records = problem.records[problem.records.herd_year % 5 == 0]
    spread, home = tables["joint"].y0.std(), evaluated("home")
    blended = evaluated("blended", external="{file: joint.csv, sent: home.csv}")
    twice = evaluated("twice", external="joint.csv")
    assert home.y0.std() > 0.4 * spread and twice.y0.std() > 0.1 * spread
    assert blended.y0.std() < 0.05 * spread and np.sqrt(np.square(blended.y0_reliability).mean()) < 0.03


@pytest.mark.parametrize("highest", [0.1, 0.99])
def test_the_rough_factor_of_a_large_pedigree_meets_the_reliabilities(monkeypatch, highest):
    parents, rng = simulate(1, Scheme(born=100, markers=30, genotyped=())).problem.parents, np.random.default_rng(0)
    animals, reliability = rng.choice(len(parents), 150, replace=False), rng.uniform(0.03, highest, 150)
    monkeypatch.setattr(deregression, "_MANY", 1)
    pedigree, index = sort_pedigree(parents)
    D = deregression.Deregression(pedigree, index[animals].astype(np.int64)).information(reliability)
    A = dense.relationship_matrix(parents)[np.ix_(animals, animals)]
    exact = deregressed(A, 1, reliability, reliability)[0]
    assert (exact == 0).any() and (np.abs(D - exact) / (1 + exact)).max() < 2e-3


HEAD = "animal,y0,y0_reliability\n"


@pytest.fixture
def given(tmp_path):
    """Checks or runs a small problem with these proofs, in which @1 and @2 are animals of the pedigree."""
    problem = make_problem(1, ["maternal"], genotyped=0)
    spec = problem.write(tmp_path)

    def given(text, sent=None, command=ssnpblup.check, **keys):
        for name, own in (("foreign.csv", text), ("sent.csv", sent or "")):
            (tmp_path / name).write_text(own.replace("@1", problem.ids[0]).replace("@2", problem.ids[6]))
        external = "{file: foreign.csv" + ", sent: sent.csv" * bool(sent) + "}"
        return command(spec, overrides=overrides(external=external, **keys))

    return given


@pytest.mark.parametrize(
    ("text", "sent", "message"),
    [
        ("animal,milk,milk_reliability\n@1,1,0.5\n", None, "no column is named as a genetic effect or index"),
        ("animal,y0,rel\n@1,1,0.5\n", None, "need their reliabilities. Add a column 'y0_reliability'"),
        (HEAD + "@1,1,0.5\n@2,2,\n", None, r"only one of 'y0' and its reliability.*\n  line 3: 'a"),
        (HEAD + "@1,1,0.5\n@2,2,120\n", None, r"neither shares nor percentages.*\n  line 3: '120'"),
        (HEAD + "@1,1,0.5\n@2,2,85\n", None, r"mix shares and percentages.*\n  line 3: '85'"),
        (HEAD + "@1,1,0.5\n@2,x,0.5\n", None, r"external.1.missing.\n  line 3: 'x'"),
        (HEAD + "@1,1,0.5\n@1,2,0.5\n", None, r"two different proofs.*\n  lines 2 and 3"),
        (HEAD + "@1,1,0.5\n0,2,0.5\n", None, r"have no animal.*\n  line 3: '0'"),
        (HEAD + "@1,1,0.5\nA7,2,0.5\n", None, r"spelt another way(.|\n)*line 3: 'A7' against 'a7'"),
        (HEAD + "@1,1,0.5\na7,2,0.5\n", HEAD + "@1,1,0.2\nA7,2,0.2\n", r"count twice.*\n  line 3: 'A7' against 'a7'"),
        (HEAD + "@1,,\n", None, "no line has a proof"),
        (HEAD + "".join(f"b{i},{i},50\n" for i in range(12)) + "@1,-9999,50\n", None, r"far out.*\n  line 14"),
        ("animal,y0:maternal,y0:maternal_reliability\n@1,1,0.5\n", None, "only be of direct ones"),
        (HEAD + "@1,1,0.5\n", "animal,y0:maternal,y0:maternal_reliability\n@1,1,0.5\n", "would count twice"),
    ],
)
def test_bad_proofs_are_refused_with_their_place(given, text, sent, message):
    with pytest.raises(InputError, match=message) as refusal:
        given(text, sent)
    assert "foreign.csv" in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "sent", "message"),
    [
        (HEAD + "@1,1,1\n@2,2,0.5\n", None, "taken as 0.999"),
        (HEAD + "@1,1,0.4\n@2,2,0.5\n", HEAD + "@1,1,0.6\n", "less reliable than those sent"),
        (HEAD + "@1,1,0.4\n", HEAD + "other,1,0.2\n", "nothing is taken off"),
        (HEAD + "@1,1,40\n@2,2,70\nnew,1,0.6\n", None, "all are taken as percentages"),
        (HEAD + "new,1,0.4\nnewer,2,0.4\n", None, "they move no other animal"),
        (HEAD + "".join(f"a{i},{100 + 12 * (-1) ** i},80\n" for i in range(20)), None, "not as relative values"),
        (
            HEAD + "".join(f"a{i},{(-1) ** i},90\n" for i in range(20)),
            HEAD + "".join(f"a{i},{100 + 12 * (-1) ** i},70\n" for i in range(20)),
            "the `sent` proofs of 'y0' spread",
        ),
        (
            HEAD + "@1,1,0.4\n@2,-999,0.5\n",
            None,
            "line 3, and it is taken as a real value. If it means missing, list it under external.1.missing",
        ),
    ],
)
def test_doubtful_proofs_get_a_warning_and_a_result(given, tmp_path, text, sent, message):
    (warning,) = given(text, sent, ssnpblup.run)["warnings"]
    assert message in warning and np.isfinite(read_table(tmp_path / "results/breeding_values.csv").y0).all()


def test_a_bull_that_nobody_knows_is_added_and_keeps_his_distance(given, tmp_path):
    """Unrelated bulls' values are their proofs, but for the base. Any spelling of the reliabilities will do."""
    text = "animal;y0;y0:reliability;name\n@1;0;1 %;x\nfirst;11,5;80 %;x\nsecond;12,5;80 %;x\nsecond;12,5;80 %;x\n"
    assert not given(text, command=ssnpblup.run)["warnings"]
    values = read_table(tmp_path / "results/breeding_values.csv").y0
    assert values["second"] - values["first"] == pytest.approx(1)
    assert (
        "2 of 3 animals with proofs are not in the pedigree, and are added"
        in (tmp_path / "results/run.log").read_text()
    )


@pytest.mark.parametrize(("reliability", "warns"), [(0.15, True), (0.7, False)])
def test_reliabilities_below_what_metafounders_share_are_named(tmp_path, reliability, warns):
    problem = make_problem(1, groups="metafounders", genotyped=0)
    problem.files["foreign.csv"] = HEAD + "".join(f"{problem.ids[i]},{i / 9},{reliability}\n" for i in range(9))
    warnings = ssnpblup.check(problem.write(tmp_path), overrides=["external=foreign.csv"])["warnings"]
    assert ("reliabilities.on_base" in "".join(warnings)) == warns
