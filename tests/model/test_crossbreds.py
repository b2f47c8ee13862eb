"""Breed shares, heterosis and recombination loss, by hand and in the dense twin."""

import numpy as np
import pandas as pd
import pytest

import ssnpblup
from ssnpblup import InputError
from tests import dense
from tests.dense_routine import breed_figures
from tests.model.test_foreign import found
from tests.problems import make_problem, overrides, read_table, relative_error, run

PEDIGREE = """animal,sire,dam,breed,selfings
angus,0,0,Red Angus,
hereford,0,0,HE,
mixed,0,0,"Red Angus: 75%; HE: 25%",
f1,angus,hereford,a cross:,
sister,angus,0,HE,
f2,f1,sister,,
back,angus,sister,,
three,f2,0,SM,
thirds,0,0,"HE:0,33 SM:0,33 Red Angus:0,33",
f3,angus,hereford,,2
"""
BY_HAND = {
    "angus": [0, 1, 0, 0, 0],
    "mixed": [0.25, 0.75, 0, 0.375, 0.375],
    "f1": [0.5, 0.5, 0, 1, 0],
    "sister": [0.5, 0.5, 0, 1, 0],
    "f2": [0.5, 0.5, 0, 0.5, 0.5],
    "back": [0.25, 0.75, 0, 0.5, 0.25],
    "three": [0.25, 0.25, 0.5, 1, 0.25],
    "thirds": [1 / 3, 1 / 3, 1 / 3, 2 / 3, 2 / 3],
    "f3": [0.5, 0.5, 0, 0.25, 0.5],
}


def evaluated(folder, pedigree=PEDIGREE, records="f1,3\nf2,1\nback,2\nthree,5\n", **keys):
    (folder / "pedigree.csv").write_text(pedigree)
    (folder / "records.csv").write_text("animal,y\n" + records)
    (folder / "run.yaml").write_text(
        "pedigree: {file: pedigree.csv, breed: breed, selfings: selfings}\nphenotypes: records.csv\n"
        "model: {traits: y, h2: 0.3, covariates: {breeds: heterosis}}\noutput: {report: false}\n"
    )
    return ssnpblup.run(folder / "run.yaml", overrides=overrides(**keys))


def test_the_usual_crosses_have_their_textbook_figures(tmp_path):
    assert not evaluated(tmp_path)["warnings"]
    table = read_table(tmp_path / "results/breeds.csv")
    assert list(table) == ["HE", "Red Angus", "SM", "heterosis", "recombination"]
    np.testing.assert_allclose(table.loc[list(BY_HAND)], list(BY_HAND.values()), atol=1e-12)


@pytest.mark.parametrize(
    ("features", "options", "more"),
    [
        ([], {"groups": "random"}, []),
        (["maternal", "by_trait"], {"traits": 2}, [{"breeds": "shares", "within": "pen"}]),
    ],
)
def test_the_covariates_match_the_dense_twin(tmp_path, features, options, more):
    problem, rng = make_problem(2, features, animals=150, **options), np.random.default_rng(0)
    kinds = np.array([[1, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0.75, 0.25, 0]])
    problem.breeds = pd.DataFrame(kinds[rng.integers(5, size=150)], columns=["AN", "HE", "SM"])
    figures = [{"breeds": name, "of": of} for name in ("heterosis", "recombination") for of in ("animal", "dam")]
    covariates = [*figures, {"breeds": "shares", "of": "dam"}, *(more or [{"breeds": "shares"}])]
    problem.spec["model"]["covariates"] = {problem.spec["model"]["traits"][-1]: covariates}
    problem.spec["pedigree"]["breed"] = "breed"

    keys = {"reliabilities": "exact", "output__report": True, "validation": "{column: year, from: 2006}"}
    (summary, folder), expected = run(problem.write(tmp_path), **keys), dense.solve(problem)
    assert relative_error(found(problem, folder, summary["effects"]), expected.values) < 1e-6
    assert np.abs(found(problem, folder, summary["effects"], "reliabilities") - expected.reliability).max() < 1e-6
    table = read_table(folder / "breeds.csv").loc[problem.ids]
    np.testing.assert_allclose(table, breed_figures(problem.parents, problem.breeds.to_numpy())["animal"], atol=1e-12)
    effects = read_table(folder / "fixed_effects.csv").index
    assert {"heterosis", "dam:recombination", "dam:share:HE"} <= set(effects) and "dam:share:AN" not in effects
    assert not any("covariate" in warning for warning in summary["warnings"])
    assert "dam:heterosis" in (folder / "report.html").read_text()


def test_the_dam_with_the_maternal_effect_is_the_one_whose_heterosis_counts(tmp_path):
    """After an embryo transfer. The records are 10 times her heterosis, and the pedigree's dams say otherwise."""
    (tmp_path / "nursed.csv").write_text("animal,y,nurse\nf1,10,sister\nf2,0,hereford\nback,3.75,mixed\nthree,0,0\n")
    model = (
        "{traits: y, covariates: {breeds: heterosis, of: dam}, residual: 1, genetic: {maternal: nurse, covariance: %s}}"
    )
    evaluated(tmp_path, phenotypes="nursed.csv", model=model % [[1, 0], [0, 1]])
    assert read_table(tmp_path / "results/fixed_effects.csv").y["dam:heterosis"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("calf,angus,0,,", r"an unknown parent, and no breed.*\n  line 12: 'calf'"),
        ("calf,0,0,HE:0.5 SM:0.3,", r"add up to 1 or 100.*\n  line 12: 'HE:0.5 SM:0.3'"),
        ("calf,0,0,HE:half,", r"line 12: 'HE:half'"),
        ("calf,0,0,HE:1.5 SM:-0.5,", r"line 12: 'HE:1.5"),
        ("calf,0,0,heterosis,", r"No breed can be called.*\n  line 12"),
        ("calf,angus,stranger,,", r"Give those parents rows.*\n  'stranger', parent of 'calf' \(line 12\)"),
        ("angus,0,0,HE,", "two rows that differ in 'breed'"),
        ("\n".join(f"calf{i},0,0,b{i}," for i in range(100)), "has 103 breeds.* the limit is 100"),
    ],
)
def test_bad_breeds_are_refused_with_their_place(tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        evaluated(tmp_path, PEDIGREE + line + "\n")


@pytest.mark.parametrize(
    ("name", "is_cross"),
    [
        ("SMxHE", True),
        ("HE/Red Angus", True),
        ("HO 50 JE 50", True),
        ("50% HO", True),
        ("Polled HE", False),
        ("HE 2", False),
    ],
)
def test_a_cross_that_is_written_as_a_name_is_named(tmp_path, name, is_cross):
    warnings = evaluated(tmp_path, f"{PEDIGREE}calf,0,0,{name},\n")["warnings"]
    assert (f"{name!r} in column 4 ('breed') are taken as pure breeds" in "".join(warnings)) == is_cross


def test_a_sire_model_knows_nothing_of_the_offspring_s_heterosis(tmp_path):
    with pytest.raises(InputError, match="can only be his shares"):
        evaluated(tmp_path, model__sire_model=True, model__covariates="{breeds: heterosis}")


def test_covariates_of_breeds_need_the_column(tmp_path):
    with pytest.raises(InputError, match="needs pedigree.breed"):
        evaluated(tmp_path, pedigree__breed="null")


def test_what_has_no_row_is_named(tmp_path):
    """A parent is taken to be of its offspring's breed, and a recorded animal cannot be."""
    summary = evaluated(
        tmp_path, PEDIGREE + "calf,angus,cow,SM,\ntwin,0,0,he,\n", "f1,3\nf2,1\nback,2\ncalf,5\nstray,1\n"
    )
    warnings, table = " ".join(summary["warnings"]), read_table(tmp_path / "results/breeds.csv")
    assert "'cow', parent of 'calf' (line 12)" in warnings and "'HE' and 'he'" in warnings
    assert table.SM["cow"] == table.heterosis["calf"] == 1 and table.loc["stray"].isna().all()
    assert "has no breed" in read_table(tmp_path / "results/excluded.csv").set_index("id").reason["stray"]
