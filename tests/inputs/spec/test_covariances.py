"""Covariances: effects for some traits, labelled tables, refusals and bending."""

import json

import numpy as np
import pytest

from ssnpblup import InputError
from ssnpblup.commands.checksums import tables_of
from ssnpblup.inputs.covariances import genetic_effect_names, read_covariances, with_tables_read
from ssnpblup.inputs.findings import Findings
from ssnpblup.inputs.spec.loading import load_spec
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.results.summary import resolved
from tests.conftest import ROOT

G = [[4, 1, -0.5], [1, 9, 0.25], [-0.5, 0.25, 2]]
FULL = [[4, 1, 0, -0.5], [1, 9, 0, 0.25], [0, 0, 0, 0], [-0.5, 0.25, 0, 2]]
MATERNAL_B = {"column": "dam", "traits": ["b"]}
IMPOSSIBLE = [[1, 0, 0, 0], [0, 4, 5.4, -1.8], [0, 5.4, 9, 2.7], [0, -1.8, 2.7, 1]]


def spec_of(folder, traits=("a", "b"), overrides=(), **keys):
    identity = np.eye(len(traits)).tolist()
    model = {"traits": list(traits), "genetic": identity, "residual": identity} | keys
    (folder / "run.yaml").write_text(json.dumps({"phenotypes": "p.csv", "model": model}, indent=1))
    return load_spec(folder / "run.yaml", overrides)


def read(folder, traits=("a", "b"), **keys):
    findings = Findings()
    return read_covariances(spec_of(folder, traits, **keys).model, list(traits), findings), findings.warnings


def from_table(folder, text):
    (folder / "g.csv").write_text(text.replace("|", "\n") + "\n")
    return read(folder, genetic={"maternal": MATERNAL_B, "covariance": "g.csv"})[0].genetic


def test_h2_divides_the_variance(tmp_path):
    found, _ = read(tmp_path, ["a"], genetic={}, residual=None, h2=0.25, variance=8)
    assert (found.genetic.tolist(), found.random, found.residual.tolist()) == ([[2]], [], [[[6]]])


@pytest.mark.parametrize(
    ("maternal", "matrix", "names"),
    [(MATERNAL_B, G, ["a", "b", "b:maternal"]), ("dam", FULL, ["a", "b", "a:maternal", "b:maternal"])],
)
def test_traits_and_zero_rows_give_the_same_matrix(tmp_path, maternal, matrix, names):
    model = spec_of(tmp_path, genetic={"maternal": maternal, "covariance": matrix}).model
    assert read_covariances(model, ["a", "b"], Findings()).genetic.tolist() == FULL
    assert genetic_effect_names(model, ["a", "b"]) == names
    assert (model.genetic.maternal, model.maternal_traits) == ("dam", [1])


def test_a_regression_has_rows_for_each_coefficient_of_the_traits_that_have_it(tmp_path):
    regression = {"column": ["x", "y"]}
    genetic = {"maternal": MATERNAL_B, "regression": regression, "covariance": np.diag([1, 2, 3, 4, 5, 6]).tolist()}
    pe = {"name": "pe", "column": "id", "traits": "b", "regression": regression, "covariance": [[3, 1], [1, 2]]}
    model = spec_of(tmp_path, genetic=genetic, random=pe).model
    found = read_covariances(model, ["a", "b"], Findings())
    assert model.genetic_effects == [0, 1, 2, 3, 5, 7]
    assert genetic_effect_names(model, ["a", "b"]) == ["a:0", "b:0", "a:1", "b:1", "b:maternal:0", "b:maternal:1"]
    assert np.diag(found.genetic).tolist() == [1, 2, 3, 4, 0, 5, 0, 6]
    assert found.random[0].tolist() == [[0, 0, 0, 0], [0, 3, 0, 1], [0, 0, 0, 0], [0, 1, 0, 2]]


@pytest.mark.parametrize(
    "keys", [{"traits": ["b"], "covariance": 3}, {"covariance": [[0, 0], [0, 3]]}, {"covariance": "pen.csv"}]
)
def test_a_further_effect_lacks_a_trait_by_its_key_or_by_a_zero_row(tmp_path, keys):
    (tmp_path / "pen.csv").write_text(",b,a\nb,3,0\na,0,0\n")
    model = with_tables_read(spec_of(tmp_path, random={"name": "pen", "column": "pen"} | keys).model)
    assert model.traits_of(model.random[0]) == [1]


def test_a_tables_zero_row_warns_where_it_is_known_too_late_for_the_records(tmp_path):
    (tmp_path / "pen.csv").write_text(",b,a\nb,3,0\na,0,0\n")
    model, findings = (
        spec_of(tmp_path, [3, 4], random={"name": "p", "column": 2, "covariance": "pen.csv"}).model,
        Findings(),
    )
    assert read_covariances(model, ["a", "b"], findings).random[0].tolist() == [[0, 0], [0, 3]]
    assert "'a' a variance of 0" in findings.warnings[0]


def test_rows_follow_the_models_traits_and_another_order_warns(tmp_path):
    pen = {"name": "pen", "column": "pen", "traits": ["b", "a"], "covariance": [[1, 0], [0, 2]]}
    found, warnings = read(tmp_path, random=pen)
    assert np.diag(found.random[0]).tolist() == [1, 2] and "are read as 'a', 'b'" in warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        "effect,a,b,b:maternal|a,4,1,-0.5|b,1,9,0.25|b:maternal,-0.5,0.25,2",
        ",b:maternal,a,b|b,0.25,1,9|a,-0.5,4,1|b:maternal,2,-0.5,0.25",
        ",a,b,b:maternal|a,4,,|b,1,9,|b:maternal,-0.5,0.25,2",
        ",a,b,b:maternal|a,4|b,1,9|b:maternal,-0.5,0.25,2",
        "effect a b b:maternal|a 4 NA NA|b 1 9 NA|b:maternal -0.5 0.25 2",
        ";A;B;B:Maternal|A;4;1;-0,5|B;;9;0,25|B:Maternal;;;2",
        '"","a","b","b:maternal"|"a",4,1,-0.5|"b",NA,9,0.25|"b:maternal",NA,NA,2',
        "\ta\tb\tb:maternal|a\t4\t1\t-0.5|b\t\t9\t0.25|b:maternal\t\t\t2",
        ",a,b,a:maternal,b:maternal|a,4|b,1,9|a:maternal,0,0,0|b:maternal,-0.5,0.25,0,2",
    ],
    ids=["full", "shuffled", "lower", "ragged", "blanks", "upper", "R", "tabs", "idle zeros"],
)
def test_a_labelled_table_gives_the_matrix(tmp_path, text):
    assert from_table(tmp_path, text).tolist() == FULL


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b,b:mat|a,4,,|b,1,9,|b:mat,0,0,2", "header lacks 'b:maternal' and has 'b:mat'"),
        (",a,b,b:maternal|a,4,,|a,1,9,|b:maternal,0,0,2", "first column lacks 'b' and has 'a' twice"),
        (",a,b,b:maternal|a,4,,|b,1,9,|b:maternal,,0,2", "line 2: the covariance of 'a' with 'b:maternal' is not"),
        ("x a b b:maternal|a 4 1 0|b 9 0|b:maternal 2", "Write NA"),
        (",a,b,b:maternal|a,4,1,0|b,9,0|b:maternal,2", "is not given"),
        (",a,b,b:maternal|a,4,0,0|b,1,9,0|b:maternal,0,0,2", "line 2: .*'a' with 'b' is 0, but on line 3 it is 1"),
        (",a,b,b:maternal|a,4,,|b,7,9,|b:maternal,0,0,2", r"between -1 and 1: 'a' with 'b' \(1.166667\)"),
        (",a,b,b:maternal|a,4,,|b,x,9,|b:maternal,0,0,2", "line 3: 'x'"),
        (",a,b,a:maternal,b:maternal|a,4|b,1,9|a:maternal,0,0,1|b:maternal,0,0,0,2", "line 4: 'a:maternal' has cov"),
        ("4,1,0|1,9,0|0,0,2", "header lacks"),
    ],
)
def test_a_wrong_table_names_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"(?s)g.csv.*{message}"):
        from_table(tmp_path, text)


def test_every_covariance_may_be_a_table_and_all_are_checksummed_and_dumped(tmp_path):
    for value, name in enumerate("gpr", 2):
        (tmp_path / f"{name}.csv").write_text(f",a\na,{value}\n")
    random = {"name": "pen", "column": "pen", "covariance": {"file": "p.csv", "decimal": "point"}}
    for residual in ("r.csv", {"file": "r.csv"}, {"column": "c", "classes": {"1": "r.csv"}}):
        spec = spec_of(tmp_path, ["a"], genetic="g.csv", random=random, residual=residual, bend=True)
        found = read_covariances(spec.model, ["a"], Findings())
        assert (found.genetic.item(), found.random[0].item(), found.residual.item()) == (2, 3, 4)
        assert [path.name for path in tables_of(spec.model)] == ["g.csv", "p.csv", "r.csv"]
        assert Spec.model_validate(resolved(spec)).model == spec.model


def test_the_resolved_spec_keeps_the_shape_of_format_1():
    stored = json.loads((ROOT / "tests/format_1/kept/summary.json").read_text())["spec"]
    assert resolved(load_spec(ROOT / "tests/format_1/run.yaml"))["model"] == stored["model"]


def test_set_gives_traits_to_a_maternal_column(tmp_path):
    genetic = {"maternal": "dam", "covariance": G}
    spec = spec_of(tmp_path, overrides=["model.genetic.maternal.traits=[b]"], genetic=genetic)
    assert resolved(spec)["model"]["genetic"]["maternal"] == MATERNAL_B


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"genetic": {"maternal": MATERNAL_B, "covariance": FULL}}, "3 x 3, with rows for 'a', 'b', 'b:maternal'"),
        ({"genetic": {"maternal": {"column": "d", "traits": "c"}, "covariance": G}}, "maternal.traits: it names 'c'"),
        ({"genetic": {"maternal": {"column": "d", "trait": "b"}, "covariance": G}}, "Did you mean 'traits'"),
        ({"genetic": [[1, 0.1], [0.1, 0]], "bend": True}, "'b' has a variance of 0, but a covariance with 'a'"),
        ({"genetic": [[1, 0], [0, -1]], "bend": True}, "variance of 'b' is -1"),
        ({"genetic": [[0, 0], [0, 0]]}, "every variance is 0"),
        ({"genetic": [[1, 1.000002], [1.000002, 1]]}, r"'a' with 'b' \(1.000002\)"),
        ({"genetic": "0,5"}, "decimal point"),
        ({"residual": [[1, 0], [0, 0]], "bend": True}, "residual variances must be above 0"),
        ({"residual": {"column": "c", "classes": {"x": [[1, 1], [1, 1]]}}}, "classes.x: .* not positive definite"),
        ({"traits": "abcd", "genetic": IMPOSSIBLE}, r"among 'b', 'c', 'd' cannot all hold.*'b' with 'd' \(-0.9\)"),
    ],
)
def test_a_wrong_matrix_is_described_by_its_effects(tmp_path, keys, message):
    with pytest.raises(InputError, match=rf"run.yaml, line \d+: .*{message}"):
        read(tmp_path, **keys)


@pytest.mark.parametrize("bend", [False, True])
def test_a_matrix_that_is_semidefinite_but_for_rounding_is_kept_in_any_units(tmp_path, bend):
    matrix = [[1e-8, 1.0000009], [1.0000009, 1e8]]
    found, warnings = read(tmp_path, genetic=matrix, bend=bend)
    assert (found.genetic.tolist(), warnings) == (matrix, [])


def test_bending_keeps_variances_and_zero_rows_and_says_how_much(tmp_path):
    """By symmetry the three correlations keep one size, and 0.5 is the largest that such signs allow."""
    matrix = np.array(IMPOSSIBLE)
    matrix[0, 0] = 0
    found, warnings = read(tmp_path, "abcd", genetic=matrix.tolist(), residual=IMPOSSIBLE, bend=True)
    expected = [[0, 0, 0, 0], [0, 4, 3, -1], [0, 3, 9, 1.5], [0, -1, 1.5, 1]]
    np.testing.assert_allclose(found.genetic, expected, rtol=1e-12)
    assert (found.genetic == found.genetic.T).all() and np.diag(found.residual[0]).tolist() == [1, 4, 9, 1]
    assert np.linalg.eigvalsh(found.residual[0])[0] > 1e-4
    assert "eigenvalue of -0.8" in warnings[0] and "by at most 0.4:" in warnings[0]
    assert warnings[1].startswith("model.residual was bent")
