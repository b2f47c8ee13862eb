"""The commands as a shell sees them."""

import csv
import json
import os
import pty
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import ssnpblup
from ssnpblup.cli import main
from tests.conftest import COMMAND, ROOT, command, contents
from tests.genotype_writers import FORMATS, write_genotypes
from tests.inputs.blupf90.test_import_blupf90 import IMPORTING_EXAMPLES
from tests.problems import make_problem, mixed_problem, read_table, run
from tests.shared_files import shared


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_init_then_run(tmp_path):
    assert command("init", tmp_path / "new").returncode == 0
    done = command("run", "new/run.yaml", "--threads", 1, cwd=tmp_path)
    assert done.returncode == 0
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d INFO", line) for line in done.stderr.splitlines())
    assert (
        re.search(r"Solved [\d,]+ equations in \d+ iterations", done.stdout)
        and "Results are in new/results" in done.stdout
    )
    summary = json.loads((tmp_path / "new/results/summary.json").read_text())
    assert summary["files"] == sorted(contents(tmp_path / "new/results"))
    assert (
        summary["converged"] and summary["machine"]["threads"] == 1 and summary["spec"]["genotypes"]["tuning"] != "none"
    )
    assert len(read_table(tmp_path / "new/results/convergence.csv")) == summary["iterations"] + 1


def test_init_writes_the_sample_data_and_overwrites_nothing(tmp_path):
    assert invoke("init", tmp_path).exit_code == 0
    written, sample = contents(tmp_path), contents(ROOT / "sample_data")
    assert written.keys() - {"run.yaml"} == sample.keys() - {"README.md"}
    assert written["pedigree.csv"] == sample["pedigree.csv"]
    (tmp_path / "run.yaml").write_text("mine")
    assert invoke("init", tmp_path).exit_code == 2 and (tmp_path / "run.yaml").read_text() == "mine"


@pytest.mark.parametrize("name", ["check", "run", "compare"])
def test_strict_stops_at_the_warnings_of_inputs_and_model_until_they_are_accepted(tmp_path, name):
    (tmp_path / "ped.csv").write_text("id,sire,dam\nA,-1,-1\nB,-1,-1\nC,A,B\nD,B,A\n")
    (tmp_path / "phe.csv").write_text("id,y\nA,1\nB,3\nC,2\nD,2.5\n")
    spec = tmp_path / "run.yaml"
    spec.write_text(
        "pedigree: {file: ped.csv, groups: random}\nphenotypes: phe.csv\nmodel: {traits: [y], h2: 0.3}\n"
        "compare: {h2: [0.2, 0.3]}\noutput: {report: false}\n"
    )
    stopped = invoke(name, spec, "--strict", "--quiet")
    assert stopped.exit_code == 2 and "accept_warnings: [sire-and-dam]" in stopped.stderr
    accepting = [name, spec, "--strict", "--set", "accept_warnings=sire-and-dam"]
    confounded = invoke(*accepting, "--set", "pedigree.groups=fixed")
    assert confounded.exit_code == 2 and "which --strict makes errors" in confounded.stderr
    assert not list(tmp_path.rglob("*values.csv"))
    done = invoke(*accepting)
    assert done.exit_code == 0 and "Accepted: [sire-and-dam]" in done.stderr


def test_help_loads_nothing_heavy():
    code = "import sys, ssnpblup.cli; sys.exit(bool({'numpy', 'numba', 'pydantic', 'pyarrow'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_terminal_gets_progress_bars(tmp_path):
    terminal, other_end = pty.openpty()
    arguments = [*COMMAND, "run", make_problem(1).write(tmp_path)]
    with subprocess.Popen(
        arguments, stdout=other_end, stderr=other_end, env=os.environ | {"TERM": "xterm", "PYTHONUTF8": "1"}
    ) as process:
        os.close(other_end)
        screen = b""
        with pytest.raises(OSError):
            while True:
                screen += os.read(terminal, 1 << 16) or os.read(-1, 1)
    assert process.returncode == 0 and "━" in screen.decode() and "Results are in" in screen.decode()


@pytest.mark.slow
def test_a_read_only_installation_with_no_home_runs_quietly(tmp_path):
    """Root can write anywhere, so files stand where the cache folders would go."""
    shutil.copytree(ROOT / "ssnpblup", tmp_path / "site/ssnpblup", ignore=shutil.ignore_patterns("__pycache__"))
    for package in list((tmp_path / "site").rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    spec = make_problem(2).write(tmp_path / "data")
    environment = {"PYTHONPATH": str(tmp_path / "site"), "HOME": "/dev/null/home", "NUMBA_OPT": "0"}
    done = command("run", spec, "--quiet", "--set", "output.report=true", env=environment, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert (
        "Compiling" in (spec.parent / "results/run.log").read_text() and (spec.parent / "results/report.html").exists()
    )


def test_check_counts_and_writes_nothing(sample):
    result = invoke("check", sample / "two_traits.yaml")
    assert result.exit_code == 0 and not (sample.parent / "results").exists()
    for words in (
        "Animals     1,200",
        "6 generations deep",
        "300 animals x",
        "fat: ",
        "a run needs about",
        "No errors",
    ):
        assert words in result.stdout


def test_check_reports_the_faults_of_all_files_at_once(tmp_path):
    problem = make_problem(3)
    problem.records = problem.records.astype({"y0": object})
    problem.records.loc[2, "y0"], problem.parents[40, 0] = "sick", 40
    spec = problem.write(tmp_path)
    (tmp_path / "genotypes.bed").write_bytes((tmp_path / "genotypes.bed").read_bytes()[:-9])
    result = invoke("check", spec)
    assert result.exit_code == 2
    assert all(word in result.stderr for word in ("genotypes.bed", "'sick'", repr(problem.ids[40])))


def test_every_genotype_format_gives_the_same_values(tmp_path):
    problem = make_problem(4, ["missing_calls"])
    spec, tables = problem.write(tmp_path), set()
    for kind in FORMATS:
        codes, ids = np.nan_to_num(problem.calls, nan=3).astype(int), [problem.ids[i] for i in problem.genotyped]
        section = json.dumps(write_genotypes(kind, tmp_path / kind, codes, ids) | {"qc": False}, default=str)
        tables.add((run(spec, genotypes=section)[1] / "breeding_values.csv").read_bytes())
    assert len(tables) == 1


@pytest.mark.parametrize("example", IMPORTING_EXAMPLES)
def test_an_imported_example_runs_unedited(tmp_path, example):
    assert invoke("import-blupf90", shared("formats", example), "--output", tmp_path / "run.yaml").exit_code == 0
    summary = ssnpblup.run(tmp_path / "run.yaml", overrides=["output.report=false"])
    assert summary["counts"]["excluded_records"] == 0
    name = "breeding_values" if summary["effects"] else "random_effects"
    predictions = read_table(tmp_path / f"results/{name}.csv")
    assert (predictions[summary["effects"] or predictions.columns[1:]].std() > 0).all()


def test_formulas_and_markup_stay_text(tmp_path):
    problem, trait = make_problem(5, animals=14, genotyped=8), "=<b>$\\x$"
    problem.ids[:4] = ["=1+1", '@x,"y"', "<script>alert(1)</script>", "+A1"]
    problem.genotyped = np.arange(6, 14)
    problem.records[trait], problem.spec["model"] = problem.records.y0, {"traits": [trait], "h2": 0.3}
    spec = problem.write(tmp_path)
    _, results = run(spec, output__report="true")
    rows = list(csv.reader((results / "breeding_values.csv").open()))
    assert rows[0][1] == "'" + trait and {"'=1+1", '\'@x,"y"', "'+A1"} <= {row[0] for row in rows}
    page = (results / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and "=&lt;b&gt;" in page
    assert run(spec, solver__start="results")[0]["iterations"] <= 1


@settings(derandomize=True, max_examples=120, deadline=None, database=None)
@given(
    st.integers(0, 7),
    st.integers(0, 99),
    st.lists(
        st.tuples(
            st.integers(0, 9999),
            st.integers(0, 40),
            st.sampled_from([b"", b"0", b"-", b"e99", b"\n", b",", b"NA", b"\xff", b'"', b"9999999"]),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_damaged_input_exits_with_0_or_2(tmp_path_factory, seed, which, edits):
    spec = mixed_problem(seed, animals=40, genotyped=15).write(tmp_path_factory.mktemp("damaged"))
    files = sorted(spec.parent.iterdir())
    data = files[which % len(files)].read_bytes()
    for place, length, piece in edits:
        place %= len(data) + 1
        data = data[:place] + piece + data[place + length * (length % 3 == 0) :]
    files[which % len(files)].write_bytes(data)
    result = invoke("run", spec, "--quiet", "--verbose")
    assert result.exit_code in (0, 2), result.stderr
