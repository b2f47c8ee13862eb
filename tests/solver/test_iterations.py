"""Cold starts under `auto` take few iterations. The values would be right with any preconditioner, or none."""

import pytest

from tests.calibration import FAMILIES
from tests.problems import run
from tests.simulation import simulate
from tests.solver.test_formulations import assert_solved_as_asked

MOST = dict.fromkeys(FAMILIES, 24) | {"pedigree": 13, "fixed groups": 27}
MOST |= dict.fromkeys(["repeated records", "maternal", "social", "random regression"], 34)
"""About a quarter more than they take."""


@pytest.mark.parametrize("family", FAMILIES)
def test_a_cold_start_stays_under_its_cap(tmp_path, family):
    summary, _ = run(simulate(0, FAMILIES[family]).problem.write(tmp_path))
    assert_solved_as_asked(summary)
    assert summary["iterations"] <= MOST[family]
