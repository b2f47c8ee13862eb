"""What the solver says of its own cost."""

import re

import numpy as np

from ssnpblup.linalg import pcg
from ssnpblup.markers.linkage import LONGEST_RUN, runs_of
from ssnpblup.runtime import meter
from tests.commands.test_cli import invoke
from tests.problems import make_problem


class Diagonal:
    flexible, values = False, np.geomspace(0.5, 40, 12)[:, None]

    def multiply(self, x):
        return self.values * x

    def precondition(self, r):
        return r / 2

    def norm(self, r, rz):
        return np.sqrt(rz)


def test_the_extreme_eigenvalues_are_those_of_the_preconditioned_matrix():
    state = pcg.begin(system := Diagonal(), np.ones((12, 1)))
    assert pcg.extreme_eigenvalues(state) is None
    for _ in range(12):
        pcg.step(system, state)
    np.testing.assert_allclose(pcg.extreme_eigenvalues(state), [0.25, 20], rtol=1e-6)


def test_an_operator_is_not_charged_for_those_that_it_calls(monkeypatch):
    ticks = iter([0, 1, 3, 7, 15, 31])
    monkeypatch.setattr(meter, "time", type("Clock", (), {"perf_counter": lambda: next(ticks)}))
    with (costs := meter.Meter()).running("rest"), meter.metered("outer", 2e9), meter.metered("inner", 8e9):
        pass
    assert list(costs.lines(iterations=2)) == [
        "rest: 8,500.0 ms",
        "outer: 5,000.0 ms, 1,000.0 MB, 0.2 GB/s",
        "inner: 2,000.0 ms, 4,000.0 MB, 2.0 GB/s",
    ]


def test_verbose_gives_each_operator_and_the_eigenvalues(tmp_path):
    said = invoke("run", make_problem(0, groups="random").write(tmp_path), "--verbose").stderr
    named = re.findall(r"An iteration's (.+): [\d.,]+ ms, [\d.,]+ MB, [\d.]+ GB/s", said)
    assert {"genotypes", "records", "sparse factor", "groups", "priors"} <= set(named)
    low, high = map(float, re.search(r"Eigenvalues after preconditioning: (\S+) to (\S+)", said).groups())
    assert 0 < low < 1 < high


def test_runs_of_linkage_follow_the_chromosomes_where_those_are_of_use():
    assert runs_of(np.repeat([0, 1, 2, 3], [1000, 3000, 5, 700])).tolist() == [0, 1000, 2500, 4000, 4705]
    unsorted = runs_of(np.arange(6000) % 7)
    assert unsorted.tolist() == [0, 2000, 4000, 6000] and np.diff(unsorted).max() <= LONGEST_RUN
