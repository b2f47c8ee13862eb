from types import SimpleNamespace

import pytest

from ssnpblup import InputError
from ssnpblup.runtime import memory
from ssnpblup.solver.needs import Needs
from tests import dense
from tests.problems import make_problem, run
from tests.solver.test_formulations import assert_matches


def test_a_run_that_cannot_fit_is_refused_with_the_figure(tmp_path, monkeypatch):
    monkeypatch.setenv("SSNPBLUP_MEMORY_MB", "100")
    monkeypatch.setattr("ssnpblup.commands.preparation.control_genotypes", None)  # it must not get that far
    spec = make_problem(1).write(tmp_path)
    with pytest.raises(InputError, match=r"needs about \d+ MB of memory, and 100 MB is available"):
        run(spec)
    with pytest.raises(InputError, match=r"Exact reliabilities need \d+ MB.*reliabilities: approximate"):
        run(spec, reliabilities="exact")
    with pytest.raises(InputError, match=r"dense Gw; use solver.formulation: 6"):
        run(spec, solver__formulation="original")


@pytest.mark.parametrize(
    "files",
    [
        {
            "job/memory.max": "900000000",
            "job/memory.current": "700000000",
            "job/memory.stat": "file 700000000",
            "job/step/memory.max": "max",
        },
        {
            "memory/job/memory.limit_in_bytes": "900000000",
            "memory/job/memory.usage_in_bytes": "5",
            "memory/job/memory.stat": "total_cache 0",
        },
    ],
    ids=["cgroup v2", "cgroup v1"],
)
def test_the_limit_of_an_enclosing_container_counts(tmp_path, files):
    for name, text in (files | {"membership": "0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.available(tmp_path, tmp_path / "membership") == 900e6


def test_genotypes_that_do_not_fit_are_streamed_from_disk(tmp_path, monkeypatch):
    problem = make_problem(2, ["missing_calls"], markers=1500, traits=2)
    monkeypatch.setenv("SSNPBLUP_MEMORY_MB", "1000")
    monkeypatch.setattr("ssnpblup.markers.panels.BUFFER_BYTES", 1)
    needs = Needs(500e6, 2000e6, 100e6, {}, False, 0, SimpleNamespace(fixed_fill=0))
    monkeypatch.setattr("ssnpblup.commands.preparation.estimate_needs", lambda *_: needs)
    spec = problem.write(tmp_path)
    assert_matches(problem, spec, dense.solve(problem))
    assert "streamed from a file" in (tmp_path / "results/run.log").read_text()
    with pytest.raises(InputError, match="genotypes.storage: auto streams"):
        run(spec, genotypes__storage="memory")
