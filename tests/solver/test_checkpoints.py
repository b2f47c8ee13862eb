"""Checkpoints of every format resume with their progress."""

import shutil

import numpy as np
import pytest

import ssnpblup
from ssnpblup import NotConvergedError
from ssnpblup.runtime import archive
from tests import dense
from tests.conftest import ROOT
from tests.problems import make_problem, read_table, relative_error, run

SOLVERS = {
    "auto": "{}",
    "original": "{formulation: original}",
    "fifth": "{formulation: 5}",
    "diagonal": "{preconditioner: diagonal}",
}


def placed(stored, folder):
    """A stored checkpoint, in which FOLDER stands for its paths, as that of `folder`/new."""
    members = dict(np.load(stored))
    members["facts"] = np.frombuffer(members["facts"].tobytes().replace(b"FOLDER", bytes(folder)), np.uint8)
    checkpoint = folder / "new/.ssnpblup/checkpoint.npz"
    checkpoint.parent.mkdir(parents=True)
    np.savez(checkpoint, **members)
    return checkpoint


@pytest.mark.parametrize("name", SOLVERS)
def test_a_checkpoint_of_format_1_resumes_with_its_progress(tmp_path, name, each_factoriser):
    """The first release wrote these under CHOLMOD, two thirds of the way through."""
    folder = shutil.copytree(ROOT / "tests/format_1", tmp_path / "stored").resolve()
    checkpoint = placed(ROOT / f"tests/solver/format_1/{name}.npz", folder)
    before = archive.load(checkpoint, 1)["residuals"]

    summary = ssnpblup.run(
        folder / "run.yaml", overrides=[f"solver={SOLVERS[name]}"], output=folder / "new", resume=True
    )
    residuals = read_table(folder / "new/convergence.csv").residual.to_numpy()
    np.testing.assert_allclose(residuals[: len(before) - 1], before[:-1])
    assert before[-1] < 1e-3 and residuals[len(before) - 1] < 10 * before[-1]
    found, expected = (
        read_table(folder / each / "breeding_values.csv")[summary["effects"]] for each in ("new", "kept")
    )
    assert relative_error(found, expected) < 1e-6


def test_a_checkpoint_resumes_from_its_solution_alone(tmp_path):
    """As it must once a later solver has other unknowns."""
    problem = make_problem(1, ["litter", "j_factor"], traits=2, groups="random", tuning="after_blending")
    spec = problem.write(tmp_path)
    with pytest.raises(NotConvergedError):
        run(spec, solver__max_iterations=20)
    checkpoint = tmp_path / "results/.ssnpblup/checkpoint.npz"
    saved = archive.load(checkpoint, 2)
    kept = {name: saved.pop(name) for name in ("further", "u", "polygenic", "markers", "constant")}
    facts = {name: value for name, value in saved.items() if not isinstance(value, np.ndarray)}
    archive.save(checkpoint, 2, facts, **kept)

    summary = ssnpblup.run(spec, resume=True)
    assert read_table(tmp_path / "results/convergence.csv").residual[20] < 2 * facts["residuals"][20] < 1e-2
    values = read_table(tmp_path / "results/breeding_values.csv")
    assert relative_error(values.loc[problem.ids, summary["effects"]], dense.solve(problem).values) < 1e-6
    assert relative_error(kept["u"], np.load(tmp_path / "results/solution.npz")["u"]) < 1e-2


def test_the_second_releases_checkpoint_resumes_and_its_results_open(tmp_path, each_factoriser):
    """tests/format_3 has what that release wrote for the inputs of tests/format_1. It is never written again."""
    folder = shutil.copytree(ROOT / "tests/format_1", tmp_path / "stored").resolve()
    kept, checkpoint = ROOT / "tests/format_3/kept", placed(ROOT / "tests/format_3/checkpoint.npz", folder)
    before = archive.load(checkpoint, 2)["residuals"]
    summary = ssnpblup.run(folder / "run.yaml", output=folder / "new", resume=True)
    assert read_table(folder / "new/convergence.csv").residual[len(before) - 1] < 2 * before[-1] < 0.1
    found, expected = (read_table(each / "breeding_values.csv")[summary["effects"]] for each in (folder / "new", kept))
    assert relative_error(found, expected) < 1e-6

    assert ssnpblup.run(folder / "run.yaml", overrides=[f"solver.start={kept}"])["iterations"] <= 2
    moved = ssnpblup.changes(kept, folder / "new", tmp_path / "changes", min_correlation=0.999999, report=False)
    assert list(moved["causes"]) == ["other"]
    ssnpblup.predict(kept, folder / "genotypes.bed", tmp_path / "out.csv", pedigree=folder / "pedigree.csv")
    predicted = read_table(tmp_path / "out.csv").drop(columns="status")
    published = read_table(kept / "breeding_values.csv").loc[predicted.index, predicted.columns]
    np.testing.assert_allclose(predicted, published, atol=1e-9)
