"""What `estimate` refuses, names, keeps and resumes."""

import json
import signal
from types import SimpleNamespace

import numpy as np
import pytest

import ssnpblup
from ssnpblup.analyses.reml.checkpoint import RoundsCheckpoint
from ssnpblup.errors import Interrupted
from ssnpblup.runtime import memory
from tests.conftest import contents
from tests.dense_reml import best_gain, estimate, with_drawn_records
from tests.problems import make_problem


@pytest.fixture
def problem():
    return with_drawn_records(make_problem(1, animals=120, genotyped=40), 1)


def test_a_permanent_effect_without_repeated_records_is_named_and_gets_no_estimate(tmp_path, problem):
    plain = estimate(problem.write(tmp_path), "plain")[1]
    problem.spec["model"]["random"] = [{"name": "permanent", "column": "animal"}]
    spec = problem.write(tmp_path)
    for method, precision in (("exact", 1e-5), ("sampled", 0.2)):
        summary, table, _ = estimate(spec, estimate__method=method, estimate__samples=511)
        assert any("cannot separate 'permanent y0', 'residual y0'" in warning for warning in summary["warnings"])
        assert table.note.tolist()[1:] == ["not separable"] * 2 and table.estimate[1:].isna().all()
        assert table.iloc[0, :2].tolist() == pytest.approx(plain.iloc[0, :2].tolist(), rel=precision)
    with pytest.raises(ssnpblup.InputError, match="inseparable-variances"):
        ssnpblup.estimate(spec, strict=True)


def test_unrelated_animals_have_no_genetic_variance_to_estimate(tmp_path):
    with pytest.raises(ssnpblup.InputError, match=r"cannot separate .* 'genetic y0', 'residual y0'"):
        estimate(make_problem(1, genotyped=0, pedigree=False).write(tmp_path))


def test_traits_on_different_animals_keep_a_residual_covariance_of_0(tmp_path):
    problem = make_problem(2, animals=160, genotyped=0, traits=2)
    problem.records[["y0", "y1"]] = np.where((problem.records.sex == "f").to_numpy()[:, None], [1, np.nan], [np.nan, 1])
    spec = with_drawn_records(problem, 2).write(tmp_path)
    summary, table, model = estimate(spec, model__residual="null", model__genetic="{}")
    assert any("No data inform 'residual y0 with y1'" in warning for warning in summary["warnings"])
    row = table.loc["residual", "y0", "y1"]
    assert row.estimate == model["residual"][0][1] == 0 and np.isnan(row.se) and row.note == "not informed"
    assert best_gain(problem, model)[0] < 1e-4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"estimate__hold": "herd"}, "names 'herd', which is none of genetic, residual"),
        ({"estimate__hold": "residual", "model__residual": "null"}, "no value to be held at; give model.residual"),
        ({"estimate__hold": "[residual, genetic]"}, "leaves nothing to estimate"),
        ({"estimate__w": True, "genotypes": "null"}, "needs genotypes"),
        ({"model__random": "{name: w, column: pen}"}, "the estimates use this name"),
        ({"model__fixed": "animal"}, "leave nothing of 'y0'"),
    ],
)
def test_what_cannot_be_estimated_is_refused(tmp_path, problem, keys, message):
    with pytest.raises(ssnpblup.InputError, match=message):
        estimate(problem.write(tmp_path), **keys)


def test_only_estimate_and_its_check_do_without_covariances(tmp_path, problem):
    del problem.spec["model"]["residual"]
    spec = problem.write(tmp_path)
    for command in (ssnpblup.run, ssnpblup.check):
        with pytest.raises(ssnpblup.InputError, match="`ssnpblup estimate` finds them"):
            command(spec)
    assert ssnpblup.check(spec, overrides=["estimate.method=auto"])["counts"]["animals"] == 120


def test_h2_is_a_start_and_the_estimated_spec_has_covariances(tmp_path, problem):
    spec = problem.write(tmp_path)
    expected = estimate(spec)[1]
    _, table, model = estimate(spec, model__genetic="{}", model__residual="null", model__h2=0.9, compare__h2="[0.1]")
    assert np.allclose(table.estimate, expected.estimate, rtol=1e-5) and "h2" not in model
    assert ssnpblup.run(tmp_path / "estimates/estimated.yaml")["converged"]


def test_exact_is_refused_past_the_memory_and_auto_samples(tmp_path, problem, monkeypatch):
    little = SimpleNamespace(available=lambda: 1e5, shown=memory.shown)
    monkeypatch.setattr("ssnpblup.analyses.reml.choice.memory", little)
    with pytest.raises(ssnpblup.InputError, match=r"Use estimate\.method: sampled"):
        estimate(problem.write(tmp_path), estimate__method="exact")
    assert estimate(problem.write(tmp_path), estimate__samples=15)[0]["method"] == "sampled"


def test_neither_run_nor_estimate_removes_the_results_of_the_other(tmp_path, problem):
    spec = problem.write(tmp_path)
    for first, second in ((ssnpblup.run, ssnpblup.estimate), (ssnpblup.estimate, ssnpblup.run)):
        first(spec, output=(folder := tmp_path / first.__name__))
        before = contents(folder)
        with pytest.raises(ssnpblup.InputError, match="would be lost"):
            second(spec, output=folder)
        assert contents(folder) == before


def test_a_signal_and_the_limit_of_rounds_leave_a_checkpoint_that_resumes(tmp_path, problem, monkeypatch):
    spec, folder = problem.write(tmp_path), tmp_path / "results"
    whole, expected, _ = estimate(spec)
    update = RoundsCheckpoint.update
    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(RoundsCheckpoint, "update", lambda *all: (update(*all), signal.raise_signal(signal.SIGTERM)))
        ssnpblup.estimate(spec)
    with pytest.raises(ssnpblup.NotConvergedError, match="after 3 rounds"):
        ssnpblup.estimate(spec, overrides=["estimate.max_rounds=3"], resume=True)
    summary = ssnpblup.estimate(spec, resume=True)
    log = (folder / "run.log").read_text()
    assert "after round 3" in log and "Round 3" not in log and "Round 4" in log
    assert summary["log_likelihood"] == pytest.approx(whole["log_likelihood"], abs=1e-9)
    assert np.allclose(
        np.loadtxt(folder / "variances.csv", delimiter=",", skiprows=1, usecols=3), expected.estimate, rtol=1e-5
    )
    assert not (folder / ".ssnpblup/rounds.npz").exists()
    assert json.loads((folder / "summary.json").read_text())["rounds"] == summary["rounds"]


def test_names_stay_text(tmp_path, problem):
    problem.records = problem.records.rename(columns={"y0": "=1+1"})
    problem.spec["model"] |= {"traits": ["=1+1"], "random": [{"name": "<b>", "column": "pen"}]}
    estimate(problem.write(tmp_path), output__report=True)
    for name in ("variances", "ratios"):
        text = (tmp_path / f"estimates/{name}.csv").read_text()
        assert "'=1+1" in text and ",=1+1" not in text
    html = (tmp_path / "estimates/report.html").read_text()
    assert "&lt;b&gt;" in html and "<caption><b>" not in html and "of <b>" not in html


def test_gamma_is_estimated_first_and_the_folder_reads_back(tmp_path):
    problem = with_drawn_records(
        make_problem(2, animals=120, genotyped=80, groups="metafounders", frequencies="half"), 2
    )
    summary, table, _ = estimate(problem.write(tmp_path), pedigree__gamma="null")
    results = ssnpblup.read_results(tmp_path / "estimates")
    assert results["variances"].estimate.tolist() == pytest.approx(table.estimate.tolist())
    problem.gamma = results["gamma"][["-1", "-2", "-3"]].to_numpy()
    given = estimate(problem.write(tmp_path), "given")[0]
    assert given["log_likelihood"] == pytest.approx(summary["log_likelihood"], abs=1e-8)


def test_a_sire_models_heritability_is_the_h2_of_its_spec(tmp_path):
    problem = make_problem(3, ["permanent"], animals=120, genotyped=0)
    problem.spec["model"] |= {"random": [], "sire_model": True, "genetic": {"covariance": [[0.5]]}}
    spec = with_drawn_records(problem, 3).write(tmp_path)
    sires, residual = estimate(spec)[1].estimate
    h2 = ssnpblup.read_results(tmp_path / "estimates")["ratios"].estimate[0]
    assert h2 == pytest.approx(4 * sires / (sires + residual)) and 0 < h2 < 1
    ssnpblup.run(tmp_path / "estimates/estimated.yaml")
    ssnpblup.run(spec, overrides=["model.genetic={}", "model.residual=null", f"model.h2={h2}"])
    by_h2, by_variances = (ssnpblup.read_results(tmp_path / name) for name in ("results", "estimates/evaluation"))
    assert np.allclose(by_h2["breeding_values"].y0, by_variances["breeding_values"].y0, atol=1e-6)


def test_a_categorical_trait_estimated_as_a_linear_one_gives_a_spec_that_runs(sample):
    folder, settings = sample / "estimates", ["model.categorical=[]", "output.report=false"]
    ssnpblup.estimate(sample / "threshold.yaml", overrides=settings, output=folder)
    ssnpblup.run(folder / "estimated.yaml", overrides=["reliabilities=none"])
    ssnpblup.run(
        folder / "estimated.yaml", overrides=["model.categorical=[ease]", "reliabilities=none"], output=sample / "new"
    )
    warnings = ssnpblup.changes(folder / "evaluation", sample / "new", sample / "changes")["warnings"]
    assert any("differ in model.categorical" in warning for warning in warnings)
