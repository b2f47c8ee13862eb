"""The memory that a command says that it needs covers its peak, on shapes of data that take more than they seem to."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from tests.conftest import command
from tests.problems import make_problem, write_bed


def many_markers(folder):
    rng, ids = np.random.default_rng(0), [f"a{i}" for i in range(100)]
    write_bed(folder / "g", rng.integers(3, size=(100, 300_000)), ids, [f"m{j}" for j in range(300_000)])
    pd.DataFrame({"animal": ids, "y": rng.normal(size=100)}).to_csv(folder / "y.csv", index=False)
    spec = "genotypes: g.bed\nphenotypes: y.csv\nmodel: {traits: [y], h2: 0.3}\noutput: {snp_tests: true}"
    (folder / "run.yaml").write_text(spec)


def large_pens(folder):
    problem = make_problem(0, animals=4000, genotyped=0)
    problem.records["pen"] = np.random.default_rng(0).integers(20, size=len(problem.records))
    problem.spec["model"]["genetic"] = {"social": "pen", "covariance": [[0.3, 0], [0, 0.001]]}
    problem.spec.pop("genotypes", None)
    problem.write(folder)


def many_metafounders(folder):
    problem = make_problem(0, animals=3000, groups="metafounders")
    problem.parents[problem.parents < 0] = -2 - np.arange(np.count_nonzero(problem.parents < 0)) % 500
    problem.gamma = 0.42 + 0.18 * np.eye(-1 - problem.parents.min())
    problem.write(folder)


def unused_columns(folder):
    (folder / "ped.csv").write_text("animal,sire,dam\n" + "".join(f"a{i},s{i % 100},0\n" for i in range(60_000)))
    names, cells = ",".join(f"c{j}" for j in range(200)), ",".join(["1.2345"] * 200)
    (folder / "y.csv").write_text(f"animal,y,{names}\n" + "".join(f"a{i},{i % 17},{cells}\n" for i in range(60_000)))
    (folder / "run.yaml").write_text("pedigree: ped.csv\nphenotypes: y.csv\nmodel: {traits: y, h2: 0.3}")


def exact_reml(folder):
    problem = make_problem(0, animals=1500, genotyped=700, markers=800, traits=3)
    problem.spec["estimate"] = {"method": "exact", "max_rounds": 1}
    problem.write(folder)


@pytest.mark.parametrize("write", [many_markers, large_pens, many_metafounders, unused_columns])
def test_a_run_stays_within_its_estimate(tmp_path, write):
    write(tmp_path)
    arguments = "run", tmp_path / "run.yaml"
    if "Compiling" in (result := command(*arguments)).stderr:  # the estimate leaves the compiler out
        result = command(*arguments)
    assert result.returncode == 0, result.stderr
    peak = json.loads((tmp_path / "results/summary.json").read_text())["peak_memory_mb"]
    assert peak <= int(re.findall(r"Memory needed: about (\d+) MB", result.stderr)[-1]) <= 1.5 * peak


def test_check_gives_the_figure_of_the_method_that_estimate_takes(tmp_path):
    exact_reml(tmp_path)
    spec = tmp_path / "run.yaml"
    checked = command("check", spec)
    of_run, of_estimate = map(int, re.findall(r"needs about (\d+) MB", checked.stdout + checked.stderr))
    logged = re.findall(r"Memory needed: about (\d+) MB", command("estimate", spec).stderr)
    assert of_run < of_estimate == int(logged[-1])
