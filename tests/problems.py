"""Seeded random evaluations, as plain arrays and as the files that a user would have."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import yaml

import ssnpblup

FEATURES = (
    "missing_calls", "marker_weights", "weights", "permanent", "litter", "maternal", "regression",
    "residual_classes", "nested_curve", "j_factor", "no_inbreeding", "base", "by_trait",
)  # fmt: skip


@dataclass
class Problem:
    """Animals are numbered parents first. A parent is -1 if unknown, and -1 - g in group g."""

    parents: np.ndarray
    genotyped: np.ndarray
    calls: np.ndarray
    records: pd.DataFrame
    spec: dict
    year: np.ndarray
    gamma: np.ndarray | None = None
    marker_weights: np.ndarray | None = None
    frequencies: np.ndarray | None = None
    ids: list = field(default_factory=list)
    files: dict = field(default_factory=dict)
    """Further files' names and texts."""
    given: dict = field(default_factory=dict)
    """For an effect with a matrix of its own: from its `structure` to its levels and K."""
    proofs: list = field(default_factory=list)
    """Pairs of a combination of the genetic effects, and a table as `dense_routine.pseudo_records` takes it."""
    without_proofs: tuple = ()
    breeds: pd.DataFrame | None = None
    """Animals x breeds: the shares of their unknown parents."""

    @property
    def markers(self):
        return [f"m{j}" for j in range(self.calls.shape[1])]

    def name(self, parent):
        return self.ids[parent] if parent >= 0 else str(parent + 1)

    def pedigree_table(self, animals):
        rows = [(self.ids[i], *map(self.name, self.parents[i]), self.year[i]) for i in animals]
        table = pd.DataFrame(rows, columns=["animal", "sire", "dam", "year"])
        if self.breeds is not None:
            shares = (self.breeds.iloc[i][self.breeds.iloc[i] > 0] for i in animals)
            table["breed"] = [" ".join(f"{b}:{p}" if p < 1 else b for b, p in own.items()) for own in shares]
        return table

    def write(self, folder, seed=0):
        """The rows of every file are in a random order."""
        folder.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(seed)
        self.pedigree_table(rng.permutation(len(self.parents))).to_csv(folder / "pedigree.csv", index=False)
        records = self.records.iloc[rng.permutation(len(self.records))]
        records = records.assign(animal=records.animal.map(self.name), dam=records.dam.map(self.name))
        records.to_csv(folder / "phenotypes.csv", index=False, na_rep="NA")
        if len(self.genotyped):
            order = rng.permutation(len(self.genotyped))
            write_bed(
                folder / "genotypes",
                self.calls[order],
                [self.ids[i] for i in self.genotyped[order]],
                self.markers,
            )
        for name, column, values in (
            ("b", "weight", self.marker_weights),
            ("p", "frequency", self.frequencies),
        ):
            if values is not None:
                pd.DataFrame({"marker": self.markers, column: values})[::-1].to_csv(folder / f"{name}.csv", index=False)
        if self.gamma is not None:
            pd.DataFrame(self.gamma, columns=-1 - np.arange(len(self.gamma))).to_csv(folder / "gamma.csv", index=False)
        for name, text in self.files.items():
            (folder / name).write_text(text)
        (folder / "run.yaml").write_text(yaml.safe_dump(self.spec, sort_keys=False))
        return folder / "run.yaml"


def write_bed(stem, calls, ids, markers, flipped=None):
    """`calls` are counts with NaN for missing. Flipped markers count the other allele."""
    flipped = np.zeros(len(markers), bool) if flipped is None else flipped
    counts = np.where(flipped, 2 - calls, calls)
    codes = np.select([counts == 0, counts == 1, counts == 2], [3, 2, 0], 1).T
    codes = np.pad(codes, ((0, 0), (0, -len(ids) % 4))).reshape(len(markers), -1, 4)
    stem.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + (codes @ [1, 4, 16, 64]).astype(np.uint8).tobytes())
    stem.with_suffix(".fam").write_text("".join(f"0 {animal} 0 0 0 -9\n" for animal in ids))
    lines = (
        f"1 {name} 0 {j + 1} {'A G' if flip else 'G A'}\n"
        for j, (name, flip) in enumerate(zip(markers, flipped, strict=True))
    )
    stem.with_suffix(".bim").write_text("".join(lines))
    return stem.with_suffix(".bed")


def random_covariance(rng, size, scale=1.0):
    root = rng.normal(size=(size, size + 3))
    matrix = scale * (root @ root.T / (size + 3) + 0.4 * np.eye(size))
    return ((matrix + matrix.T) / 2).tolist()


def random_parents(rng, n, groups=0):
    """Few sires, so that inbreeding is common; some parents are unknown."""
    parents = np.full((n, 2), -1)
    for i in range(max(6, n // 8), n):
        parents[i] = (
            rng.choice(np.arange(0, i, 6)),
            rng.choice(np.setdiff1d(np.arange(i), np.arange(0, i, 6))),
        )
    parents[rng.random((n, 2)) < 0.12] = -1
    return np.where(parents < 0, -1 - rng.integers(0, groups + 1, (n, 2)), parents)


def drop_genes(rng, parents, markers):
    p = rng.uniform(0.15, 0.85, markers)
    haplotypes = np.zeros((len(parents), 2, markers))
    for i, side in np.ndindex(parents.shape):
        inherited = haplotypes[max(parents[i, side], 0), rng.integers(0, 2, markers), np.arange(markers)]
        haplotypes[i, side] = inherited if parents[i, side] >= 0 else rng.random(markers) < p
    return haplotypes.sum(axis=1)


def make_problem(
    seed, features=(), *, animals=60, genotyped=22, markers=45, traits=1, w=0.2, groups="none", frequencies="observed",
    tuning="none", pedigree=True,
):  # fmt: skip
    rng, on = np.random.default_rng(seed), set(features)
    assert on <= set(FEATURES)
    parents = random_parents(rng, animals, 0 if groups == "none" else 3) if pedigree else np.full((animals, 2), -1)
    chosen = np.sort(rng.choice(animals, genotyped, replace=False))
    calls = drop_genes(rng, parents, markers)[chosen]
    if "missing_calls" in on:
        calls[rng.random(calls.shape) < 0.06] = np.nan

    recorded = np.flatnonzero(rng.random(animals) < 0.8) if pedigree else np.arange(animals)
    animal = np.repeat(recorded, rng.integers(1, 4, len(recorded)) if on & {"permanent", "regression"} else 1)
    size, names = len(animal), [f"y{t}" for t in range(traits)]
    records = pd.DataFrame({
        "animal": animal, "dam": np.maximum(parents[animal, 1], -1), "herd": rng.integers(1, 5, size),
        "sex": rng.choice(["f", "m"], size), "age": rng.normal(0, 1, size).round(3), "dim": rng.integers(5, 306, size),
        "edc": rng.uniform(0.5, 3, size).round(3), "pen": rng.integers(1, 4, size),
        "year": 2000 + animal * 10 // animals,
    })  # fmt: skip
    records["region"] = np.where(records.herd > 2, "north", "south")  # herds are nested in it
    y = rng.normal(size=(size, traits)) * 2 + 3
    if traits > 1 and pedigree:  # without a pedigree, only a record makes an animal known
        y[rng.random(y.shape) < 0.3] = np.nan
    records[names] = y.round(4)

    curve = {"legendre": "dim", "order": 1, "range": [5, 305]}
    terms = 2 if "regression" in on else 1
    model = {
        "traits": names, "fixed": ["herd", "sex", "region"], "covariates": ["age"], "w": w, "random": [],
        "genetic": {"covariance": random_covariance(rng, traits * terms * (2 if "maternal" in on else 1))},
        "residual": random_covariance(rng, traits, 2),
    }  # fmt: skip
    if "nested_curve" in on:
        model["covariates"].append({"legendre": "dim", "order": 2, "within": "sex"})
    if "by_trait" in on:
        model["fixed"] = {name: [["herd", "region"], ["sex"], []][t % 3] for t, name in enumerate(names)}
        model["covariates"] = {names[-1]: model["covariates"]}
    if "weights" in on:
        model["weight"] = {names[0]: "edc"} if "by_trait" in on else "edc"
    if "maternal" in on:
        model["genetic"]["maternal"] = "dam"
    if "regression" in on:
        model["genetic"]["regression"] = curve
    if "permanent" in on:
        effect = {
            "name": "permanent",
            "column": "animal",
            "covariance": random_covariance(rng, traits * terms, 0.5),
        }
        model["random"].append(effect | ({"regression": curve} if "regression" in on else {}))
    if "litter" in on:
        model["random"].append({"name": "litter", "column": "dam", "covariance": random_covariance(rng, traits, 0.5)})
        model["random"].append(
            {"name": "pen", "column": ["herd", "pen"], "covariance": random_covariance(rng, traits, 0.3)}
        )
    if "residual_classes" in on:
        model["residual"] = {
            "column": "pen",
            "classes": {pen: random_covariance(rng, traits, pen) for pen in (1, 2, 3)},
        }

    spec = {"phenotypes": "phenotypes.csv", "model": model, "output": {"report": False}}
    problem = Problem(parents, chosen, calls, records, spec, 2000 + np.arange(animals) * 10 // animals)
    problem.ids = [f"a{number}" for number in rng.permutation(animals)]
    if pedigree:
        spec["pedigree"] = {
            "file": "pedigree.csv",
            "groups": groups,
            "inbreeding": "no_inbreeding" not in on or groups == "metafounders",
        }
    if groups == "metafounders":
        spec["pedigree"]["gamma"] = "gamma.csv"
        problem.gamma = np.array(random_covariance(rng, 3, 0.1)) + 0.3
    if "base" in on:
        spec["output"]["base"] = {"column": "year", "value": 2003}
    if genotyped:
        spec["genotypes"] = {
            "file": "genotypes.bed",
            "qc": False,
            "frequencies": frequencies,
            "tuning": tuning,
            "j_factor": "j_factor" in on,
        }
        if frequencies == "p.csv":
            problem.frequencies = (np.nanmean(calls, axis=0) / 2 + rng.normal(0, 0.02, markers)).clip(0.02, 0.98)
        if "marker_weights" in on:
            spec["genotypes"]["marker_weights"] = "b.csv"
            problem.marker_weights = rng.gamma(2, 2, markers) * (np.arange(markers) > 0)
    return problem


def mixed_problem(seed, **fixed):
    """A random combination of everything that a spec can ask for."""
    rng = np.random.default_rng([seed, 1])
    features = [feature for feature in FEATURES if rng.random() < 0.45]
    groups = ("none", "fixed", "random", "metafounders")[seed % 4]
    tuning = "none" if groups == "metafounders" else ("after_blending", "before_blending", "none")[seed % 3]
    frequencies = str(rng.choice(["observed", "p.csv"] + ["half", "base"] * (tuning == "none")))
    options = {
        "traits": int(rng.integers(1, 4)),
        "w": float(rng.choice([0.05, 0.4, 0.97])),
        "animals": 90,
        "genotyped": 30,
    }
    return make_problem(
        seed, features, **options | {"groups": groups, "tuning": tuning, "frequencies": frequencies} | fixed
    )


def overrides(**keys):
    """`solver__tolerance=1` becomes `solver.tolerance=1`."""
    return [f"{key.replace('__', '.')}={value}" for key, value in keys.items()]


def read_table(path):
    table = pd.read_csv(path, dtype={"animal": str, "marker": str, "level": str, "id": str})
    return table.set_index(table.columns[0])


def run(spec, threads=None, **keys):
    """Run into a folder beside the spec, and return the summary and the folder."""
    return ssnpblup.run(spec, overrides=overrides(**keys), threads=threads), spec.parent / "results"


def relative_error(found, expected):
    """eq. 66"""
    return np.linalg.norm(np.asarray(found) - expected) / (np.linalg.norm(expected) or 1)
