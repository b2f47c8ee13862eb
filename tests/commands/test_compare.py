"""`compare` and the reports."""

import re
from html.parser import HTMLParser

import pandas as pd
import pytest

import ssnpblup
from ssnpblup import InputError
from tests import dense
from tests.commands.test_cli import invoke
from tests.conftest import contents
from tests.problems import make_problem, overrides, read_table, relative_error, run


def by_h2(problem, h2, w):
    problem.spec["model"] |= {"genetic": {"covariance": [[h2]]}, "residual": [[1 - h2]], "w": w}
    return dense.solve(problem).values[:, 0]


def test_each_setting_matches_the_dense_solve_and_a_refused_one_is_a_row(tmp_path):
    problem = make_problem(1, animals=160, genotyped=50)
    spec = problem.write(tmp_path)
    model = "{traits: [y0], fixed: [herd, sex, region], covariates: [age], h2: 0.3}"
    grid = "{w: [0, 0.4], h2: [0.1, 0.6], formulation: [6, original], direct: true}"
    result = invoke(
        "compare", spec, *(f"--set={o}" for o in overrides(model=model, compare=grid, solver__tolerance="1e-12"))
    )
    assert result.exit_code == 0 and re.search(r"0.4 +0.6 +original +\d+ .* ok", result.stdout)

    table, first = pd.read_csv(tmp_path / "results/comparison.csv"), pd.Series(by_h2(problem, 0.1, 0))
    refused = (table.w == 0) & (table.formulation == "original")
    assert (
        len(table) == 8
        and table.status[refused].str.contains("singular").all()
        and (table.status[~refused] == "ok").all()
    )
    for row in table[~refused].itertuples():
        expected = pd.Series(by_h2(problem, row.h2, row.w))
        assert (
            relative_error(
                read_table(tmp_path / "results" / row.folder / "breeding_values.csv").y0[problem.ids], expected
            )
            < 1e-8
        )
        assert row.correlation == pytest.approx(first.corr(expected)) and 0 < row.error < 1e-8
        assert row.rank_correlation == pytest.approx(first.corr(expected, "spearman"), abs=1e-4)
        assert row.top100_overlap == len(first.nlargest(100).index.intersection(expected.nlargest(100).index)) / 100


def test_the_papers_preconditioners_start_cold(tmp_path):
    spec = make_problem(2).write(tmp_path)
    rows = ssnpblup.compare(
        spec, overrides=["compare={w: [0.1, 0.11], preconditioner: [none, diagonal]}"], output=tmp_path / "grid"
    )
    alone = [
        run(spec, model__w=row["w"], solver__preconditioner=row["preconditioner"])[0]["iterations"] for row in rows
    ]
    assert [row["iterations"] for row in rows] == alone


def test_frequencies_and_tuning_can_be_compared(tmp_path):
    problem = make_problem(3, frequencies="p.csv")
    grid = "compare={frequencies: [observed, p.csv, base], tuning: [none, before_blending]}"
    rows = ssnpblup.compare(problem.write(tmp_path), overrides=[grid])
    assert sum(row["status"] == "ok" for row in rows) >= 5
    for row in (row for row in rows if row["status"] == "ok"):
        problem.spec["genotypes"] |= {key: row[key] for key in ("frequencies", "tuning")}
        found = read_table(tmp_path / "results" / row["folder"] / "breeding_values.csv").loc[problem.ids, ["y0"]]
        assert relative_error(found, dense.solve(problem).values) < 1e-6


def test_a_new_grid_replaces_the_old_one_and_spares_a_runs_tables(tmp_path):
    spec = make_problem(4).write(tmp_path)
    results = run(spec)[1]
    before = contents(results)
    for weights in ([0.1, 0.2], [0.3]):
        ssnpblup.compare(spec, overrides=[f"compare.w={weights}"])
    assert [path.name for path in results.glob("0*")] == ["01_w-0.3"]
    assert all(contents(results)[name] == data for name, data in before.items() if name != "run.log")
    with pytest.raises(InputError, match="singular"):
        ssnpblup.compare(spec, overrides=["compare={w: [0], formulation: [1]}"])
    with pytest.raises(InputError, match="nothing to compare"):
        ssnpblup.compare(spec)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.pictures, self.addresses = "", [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.pictures += [value for name, value in attributes if name == "alt"]
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


def test_the_reports_are_self_contained_and_show_the_results(sample):
    ssnpblup.run(sample / "compare.yaml", overrides=["reliabilities=exact"], output=sample / "one")
    ssnpblup.compare(sample / "compare.yaml", overrides=["indexes={<b>: {milk: 2}}"], output=sample / "grid")
    one, grid = Page(sample / "one/report.html"), Page(sample / "grid/report.html")
    of_milk = ["milk: genetic trend", "milk: distribution", "milk: SNP effects"]
    assert one.pictures == [*of_milk, "Inbreeding", "Convergence"]
    best = read_table(sample / "one/breeding_values.csv").milk.idxmax()
    assert re.search(rf"offspr. {best} \S+ {read_table(sample / 'one/reliabilities.csv').milk[best]:.2f} ", one.text)
    assert re.search(r"Indexes\s+<b> w h2 correlation", grid.text)
    assert grid.text.index("fits best") < grid.text.index("animals")
    assert {"Iterations", "Predictive ability"} <= set(grid.pictures)
    assert all(address.startswith(("data:", "#")) for address in one.addresses + grid.addresses)
    ssnpblup.run(sample / "compare.yaml", overrides=["output.report=false"], output=sample / "one")
    assert not (sample / "one/report.html").exists() and not (sample / "one/reliabilities.csv").exists()
