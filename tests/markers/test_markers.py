"""The packed products and quality control, against NumPy on the unpacked calls."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

from ssnpblup import InputError
from ssnpblup.markers import simd
from ssnpblup.markers.matrix import MarkerMatrix
from ssnpblup.markers.products import rounded
from ssnpblup.markers.source import MISSING, pack
from ssnpblup.markers.survey import Limits, survey_calls
from ssnpblup.runtime import threads
from ssnpblup.runtime.ranks import Split
from tests import dense
from tests.conftest import ROOT
from tests.problems import make_problem, read_table, relative_error, run


class Calls:
    dosages = None

    def __init__(self, codes):
        self.rows = pack(codes.T).__getitem__


def packed(codes, limits=None, on_disk=None):
    calls = Split.create(Calls, codes)
    survey = survey_calls(calls, len(codes), np.arange(codes.shape[1]), limits)
    return MarkerMatrix.read(calls, survey, on_disk), survey


def random_codes(animals, markers, missing=0.03):
    rng = np.random.default_rng([animals, markers])
    return np.where(rng.random((animals, markers)) < missing, MISSING, rng.integers(0, 3, (animals, markers)))


def centred(codes):
    calls = np.ma.masked_equal(codes, MISSING)
    return (calls - calls.mean(axis=0)).filled(0)


@pytest.mark.parametrize("shape", [(1, 1), (3, 700), (517, 5), (1100, 1030)])
@pytest.mark.parametrize("columns", [1, 3, 20])
@pytest.mark.parametrize(("digits", "bound"), [(4, 1e-8), (8, 1e-14)])
def test_products_match_numpy(shape, columns, digits, bound):
    codes, rng = random_codes(*shape), np.random.default_rng(0)
    X, expected = packed(codes)[0], centred(codes)
    for product, matrix in ((X.times, expected), (X.transposed_times, expected.T)):
        v = rng.standard_normal((matrix.shape[1], columns)) * 10.0 ** rng.integers(-30, 30, columns)
        assert (np.abs(product(v, digits) - matrix @ v) <= 3 * bound * np.abs(v).sum(axis=0)).all()


@pytest.mark.parametrize("columns", [1, 2, 3, 10, 19])
@pytest.mark.parametrize("digits", [1, 2])
def test_products_of_rounded_vectors_are_exact(columns, digits):
    codes, rng = random_codes(600, 1030), np.random.default_rng(0)
    X, expected = packed(codes)[0], centred(codes)
    for product, matrix in ((X.times, expected), (X.transposed_times, expected.T)):
        v = rng.standard_normal((matrix.shape[1], columns))
        near = rounded(v, digits)
        assert 0 < np.abs(near - v).max() <= np.abs(v).max() / 254 / 256 ** (digits - 1)
        np.testing.assert_allclose(product(near, digits), matrix @ near, atol=1e-11)


@pytest.mark.parametrize("shape", [(3, 700), (1100, 1030)])
@pytest.mark.parametrize("columns", [1, 20])
@pytest.mark.parametrize("on_disk", [False, True])
def test_dominance_products_match_numpy(tmp_path, shape, columns, on_disk):
    codes, rng = random_codes(*shape), np.random.default_rng(0)
    p, X = rng.random(shape[1]), packed(codes, on_disk=tmp_path if on_disk else None)[0]
    expected = np.select([codes == 0, codes == 1, codes == 2], [-2 * p**2, 2 * p * (1 - p), -2 * (1 - p) ** 2])
    for product, matrix in ((X.dominance(p).times, expected), (X.dominance(p).transposed_times, expected.T)):
        v = rng.standard_normal((matrix.shape[1], columns))
        np.testing.assert_allclose(product(v), matrix @ v, atol=1e-10)
    assert (X.heterozygous_and_called() == [(codes == 1).sum(axis=1), (codes != MISSING).sum(axis=1)]).all()


@pytest.mark.parametrize("sign", [1, -1, 0])
def test_products_do_not_overflow_on_the_largest_codes_and_digits(sign):
    codes = np.full((1024, 1024), MISSING)
    codes[0], codes[1] = 0, 2
    X, v = packed(codes)[0], np.full((1024, 1), sign * (126 - 0x808080 / 2**24))
    v[5] = sign * 127
    np.testing.assert_allclose(X.times(v, 4), centred(codes) @ v, atol=1e-6)
    np.testing.assert_allclose(X.transposed_times(v, 4), centred(codes).T @ v, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "needs", "environment"),
    [
        ("AVX2", "x86_64", {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2"}),
        ("portable", "", {"NUMBA_CPU_NAME": "generic"}),
    ],
)
def test_the_narrower_kernels_pass_too(name, needs, environment):
    if needs not in platform.machine() or simd.INSTRUCTIONS in (name, "portable"):
        pytest.skip("this processor has nothing wider")
    check = f"import pytest, sys; from ssnpblup.markers import simd; assert simd.INSTRUCTIONS == {name!r}; "
    check += "sys.exit(pytest.main(['-q', '-p', 'no:cacheprovider', '-k', '_products_', *sys.argv[1:]]))"
    done = subprocess.run(
        [sys.executable, "-c", check, "tests/markers", "tests/linalg"],
        env=os.environ | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_thread_count_and_storage_do_not_change_a_product(tmp_path, monkeypatch):
    monkeypatch.setattr("ssnpblup.markers.panels.BUFFER_BYTES", 1)
    codes, rng = random_codes(2100, 2600), np.random.default_rng(1)
    v, r = rng.standard_normal((2600, 14)), rng.standard_normal((2100, 14))

    def products(count, on_disk=None):
        with threads.limit(count):
            X = packed(codes, on_disk=on_disk)[0]
            return np.r_[X.times(v), X.transposed_times(r)]

    assert np.array_equal(products(1), products(3))
    assert relative_error(products(2, tmp_path), products(1)) < 1e-14
    assert not list(tmp_path.iterdir())


def test_dense_parts_match_numpy():
    codes, rng = random_codes(600, 700), np.random.default_rng(2)
    scale, some = rng.random(700), rng.choice(600, 40)
    X, expected = packed(codes)[0], centred(codes) * scale
    np.testing.assert_allclose(
        np.tril(X.take(some).gram(scale)), np.tril(expected[some] @ expected[some].T), atol=1e-10
    )
    np.testing.assert_allclose(X.row_squares(scale), np.square(expected).sum(axis=1))
    np.testing.assert_allclose(X.rows(some, scale), expected[some], atol=1e-6)


def test_qc_drops_markers_then_animals_then_rare_markers():
    codes = random_codes(100, 40, missing=0)
    codes[:11, 0] = codes[20:30, 1] = MISSING  # call rates of 0.89 and exactly 0.9
    codes[0, 2:5] = codes[50, 2:7] = MISSING  # animal 0 would fail only if marker 0 counted
    codes[:, 7:10] = 0
    codes[50, 8] = codes[60, 9] = 1  # marker 8 varies only in the animal that goes
    X, survey = packed(codes, Limits(0.01, 0.9, 0.9))
    assert [(r.kind, r.indices.tolist()) for r in survey.rejected] == [
        ("marker", [0]),
        ("animal", [50]),
        ("marker", [7, 8]),
        ("marker", [9]),
    ]
    kept = np.delete(np.delete(codes, 50, axis=0), [0, 7, 8, 9], axis=1)
    np.testing.assert_allclose(X.times(np.eye(36)), centred(kept), atol=1e-13)
    np.testing.assert_allclose(X.transposed_times(np.eye(99)), centred(kept).T, atol=1e-13)


def test_a_run_after_qc_is_the_run_on_what_is_left(tmp_path):
    problem = make_problem(1, ["marker_weights"], genotyped=50)
    problem.calls[3, 10:], problem.calls[:10, 2], problem.calls[:, 5] = np.nan, np.nan, 2
    problem.spec["genotypes"]["qc"] = True
    summary, results = run(problem.write(tmp_path), solver__tolerance="1e-12")
    excluded = read_table(results / "excluded.csv")
    assert list(excluded.id) == ["m2", problem.ids[problem.genotyped[3]], "m5"]
    assert list(excluded.reason.str.split(" \\(").str[0]) == [
        "call rate below 0.9",
        "genotype call rate below 0.9",
        "monomorphic",
    ]
    assert summary["counts"]["excluded_markers"] == 2
    problem.calls = np.delete(np.delete(problem.calls, 3, axis=0), [2, 5], axis=1)
    problem.genotyped, problem.marker_weights = (
        np.delete(problem.genotyped, 3),
        np.delete(problem.marker_weights, [2, 5]),
    )
    assert (
        relative_error(
            read_table(results / "breeding_values.csv").loc[problem.ids, ["y0"]], dense.solve(problem).values
        )
        < 1e-8
    )


def test_qc_that_leaves_nothing_is_refused(tmp_path):
    problem = make_problem(2)
    problem.calls[:] = 0
    with pytest.raises(InputError, match=r"leaves no genotypes(.|\n)*45 markers: monomorphic"):
        run(problem.write(tmp_path), genotypes__qc="true")


def test_conflicts_and_duplicates_are_reported_and_kept(tmp_path):
    problem = make_problem(3, genotyped=60, markers=600)
    problem.calls[59] = problem.calls[58]
    summary, results = run(problem.write(tmp_path))
    found = read_table(results / "genotype_checks.csv")
    assert set(found.loc[["duplicate"], ["animal", "other"]].to_numpy().ravel()) == set(problem.ids[58:])
    assert set(found.loc[["conflict"], "animal"]) == {problem.ids[59]}
    assert summary["counts"]["genotyped"] == 60
    assert sum("genotype_checks.csv" in warning for warning in summary["warnings"]) == 2
