"""The second oracle: a population under selection, with its true breeding values. It uses nothing of ssnpblup.

Genes are dropped through the pedigree. A third of the markers are QTL, and the share w of the genetic variance is at
unlinked loci that no chip has. Parents are chosen on records that the evaluation has, so BLUP should allow for it.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tests.dense import legendre
from tests.problems import Problem

CHROMOSOMES, HIDDEN, FIRST_YEAR = 10, 300, 2010
CURVE = {"legendre": "dim", "order": 1, "range": [5, 305]}


@dataclass(frozen=True)
class Scheme:
    generations: int = 6
    born: int = 240
    sires: int = 10
    herds: int = 6
    markers: int = 900
    selected: bool = True
    """The sires, and the better half of the dams, on their own first trait."""
    recorded: str = "all"
    """Or `females`; or `parents`, which leaves out the last generation."""
    genotyped: tuple = (0.5, 0.5, 0.5)
    """The share of each of the last generations."""
    knows_founders: bool = False
    """Whether G is made with the founders' true frequencies, in place of tuning."""
    frequencies: str = "observed"
    """Those of a tuned G."""
    groups: str = "none"
    """With any, each generation has imported founders, of two origins."""
    genetic: list = field(default_factory=lambda: [[0.3]])
    residual: list = field(default_factory=lambda: [[0.7]])
    w: float = 0.1
    kind: str = ""
    """A further genetic effect: `maternal`, `social`, or `regression` for a slope."""
    repeats: int = 1
    permanent: float = 0.0
    thresholds: tuple = ()
    """They make the first trait categorical."""


@dataclass
class Simulated:
    scheme: Scheme
    problem: Problem
    truth: pd.DataFrame
    """Animals x genetic effects, from the founders' expectation."""
    is_qtl: np.ndarray

    @property
    def kinds(self):
        """Masks of the kinds of animal whose errors differ."""
        problem, everyone = self.problem, np.arange(len(self.truth))
        genotyped, young = np.isin(everyone, problem.genotyped), problem.year == problem.year.max()
        sires = np.isin(everyone, problem.parents[:, 0])
        return {
            "sires": sires,
            "young genotyped": young & genotyped,
            "young without genotypes": young & ~genotyped,
            "others": ~sires & ~young,
        }


def simulate(seed, scheme):
    rng, n, size = np.random.default_rng([seed, 21]), scheme.generations * scheme.born, scheme.born
    genome, generation = _Genome(rng, scheme), np.arange(n) // size
    male, herd = np.arange(n) % 2 == 0, rng.integers(scheme.herds, size=n)
    parents, origin = np.full((n, 2), -1), np.zeros(n, int)
    haplotypes, truth = np.zeros((n, 2, genome.loci), bool), np.zeros((n, len(scheme.genetic)))
    levels = _levels_of_origins(rng, scheme)
    inherited, records, merit = np.zeros(truth.shape), [], np.zeros(n)

    for g in range(scheme.generations):
        born = np.flatnonzero(generation == g)
        founders = born if g == 0 else born[: size // 8 * (scheme.groups != "none")]
        bred = born[len(founders) :]
        if scheme.groups != "none" and (g or scheme.groups == "metafounders"):
            origin[founders] = 1 + np.arange(len(founders)) // 2 % 2
        haplotypes[founders], inherited[founders] = genome.founders(origin[founders]), levels[origin[founders]]
        if g:
            parents[bred] = _mates(rng, scheme, born - size, male, merit, len(bred))
            haplotypes[bred] = genome.gametes(haplotypes[parents[bred]])
            inherited[bred] = inherited[parents[bred]].mean(axis=1)
        truth[born] = genome.values(haplotypes[born]) + inherited[born]

        recorded = born[~male[born]] if scheme.recorded == "females" else born
        own = _records(rng, scheme, recorded, parents, truth, g * scheme.herds + herd).assign(year=FIRST_YEAR + g)
        deviation = (own.y0 - own.groupby("herd_year").y0.transform("mean")).groupby(own.animal).mean()
        merit[deviation.index] = deviation
        if scheme.recorded != "parents" or g < scheme.generations - 1:
            records.append(own)

    shares = np.r_[np.zeros(scheme.generations - len(scheme.genotyped)), scheme.genotyped]
    genotyped = np.flatnonzero(rng.random(n) < shares[generation])
    calls = haplotypes[genotyped][:, :, : scheme.markers].sum(axis=1).astype(float)
    parents = np.where(parents < 0, -1 - origin[:, None], parents)
    spec = _spec(scheme, len(genotyped) > 0)
    problem = Problem(parents, genotyped, calls, pd.concat(records, ignore_index=True), spec, FIRST_YEAR + generation)
    problem.ids, problem.gamma = [f"a{i}" for i in range(n)], genome.gamma
    if scheme.knows_founders:
        problem.frequencies = genome.frequencies[0, : scheme.markers]
    return Simulated(scheme, problem, pd.DataFrame(truth, problem.ids, _effect_names(scheme)), genome.is_qtl)


class _Genome:
    def __init__(self, rng, scheme):
        self._rng, markers = rng, scheme.markers
        self.loci = markers + HIDDEN
        place = np.arange(self.loci)
        is_linked = (place < markers) & (place % (markers // CHROMOSOMES) > 0)
        self._switch = np.where(is_linked, CHROMOSOMES / markers, 0.5)

        p = rng.uniform(0.1, 0.9, self.loci)
        self.frequencies, self.gamma = np.tile(p, (3, 1)), None
        if scheme.groups == "metafounders":  # two breeds that have drifted apart, measured from frequencies of a half
            self.frequencies[1:], p = rng.beta(6 * p, 6 * (1 - p), (2, self.loci)), np.full(self.loci, 0.5)
            self.gamma = 8 * (self.frequencies[1:] - p) @ (self.frequencies[1:] - p).T / self.loci

        self.is_qtl = rng.random(markers) < 1 / 3
        heterozygosity, variances = 2 * p * (1 - p), np.zeros(self.loci)
        for loci, share in ((np.flatnonzero(self.is_qtl), 1 - scheme.w), (place[markers:], scheme.w)):
            variances[loci] = share / heterozygosity[loci].sum()
        self._mean, self._effects = 2 * p, np.sqrt(variances)[:, None] * _draw(rng, self.loci, scheme.genetic)

    def founders(self, origin):
        return self._rng.random((len(origin), 2, self.loci)) < self.frequencies[origin][:, None]

    def gametes(self, pairs):
        """Offspring x 2 x loci, from their parents' haplotypes. A chromosome is one Morgan long."""
        second = np.logical_xor.accumulate(self._rng.random((len(pairs), 2, self.loci)) < self._switch, axis=2)
        return np.where(second, pairs[:, :, 1], pairs[:, :, 0])

    def values(self, haplotypes):
        return (haplotypes.sum(axis=1) - self._mean) @ self._effects


def _draw(rng, count, covariance):
    values, vectors = np.linalg.eigh(covariance)
    return rng.standard_normal((count, len(values))) @ (vectors * np.sqrt(values.clip(0))).T


def _levels_of_origins(rng, scheme):
    """What groups add to the genes. The home population has 0."""
    levels = np.zeros((3, len(scheme.genetic)))
    if scheme.groups == "random":
        levels[1:] = _draw(rng, 2, scheme.genetic)
    elif scheme.groups == "fixed":
        levels[1:] = np.outer([2, -1], np.sqrt(np.diag(scheme.genetic)))
    return levels


def _mates(rng, scheme, candidates, male, merit, count):
    score = merit[candidates] * scheme.selected + 1e-6 * rng.random(len(candidates))
    ranked = candidates[np.argsort(-score)]
    sires, dams = ranked[male[ranked]][: scheme.sires], ranked[~male[ranked]][: len(candidates) // 4]
    return np.column_stack([rng.choice(sires, count), rng.choice(dams, count)])


def _records(rng, scheme, animals, parents, truth, herd_year):
    traits, animal = len(scheme.residual), np.repeat(animals, scheme.repeats)
    records = pd.DataFrame({"animal": animal, "dam": parents[animal, 1], "herd_year": herd_year[animal]})
    direct, further = truth[animal, :traits], truth[:, traits:]
    if scheme.kind == "regression":
        records["dim"] = rng.integers(5, 306, len(animal))
        direct = (legendre(records, CURVE) * truth[animal]).sum(axis=1, keepdims=True)
    elif scheme.kind == "maternal":
        direct = direct + further[records.dam] * (records.dam.to_numpy() >= 0)[:, None]
    elif scheme.kind == "social":
        records["pen"] = animals[0] + rng.permutation(len(animal)) // 4
        direct = (
            direct + pd.DataFrame(further[animal]).groupby(records.pen).transform("sum").to_numpy() - further[animal]
        )

    environment = rng.normal(0, 0.3 if scheme.thresholds else 1, (herd_year.max() + 1, traits))[herd_year[animal]]
    permanent = np.sqrt(scheme.permanent) * rng.standard_normal((len(animals), 1)).repeat(scheme.repeats, axis=0)
    y = direct + environment + permanent + _draw(rng, len(animal), scheme.residual)
    if scheme.thresholds:
        y[:, 0] = np.searchsorted(scheme.thresholds, y[:, 0])
    y[:, 1:][rng.random(len(y)) < 0.5] = np.nan
    records[[f"y{t}" for t in range(traits)]] = y.round(4)
    return records


def _effect_names(scheme):
    suffixes = {"": [""], "regression": [":0", ":1"]}.get(scheme.kind, ["", f":{scheme.kind}"])
    return [f"y{t}{suffix}" for suffix in suffixes for t in range(len(scheme.residual))]


def _spec(scheme, has_genotypes):
    """The right model, with G tuned where that is possible."""
    further = {"maternal": {"maternal": "dam"}, "social": {"social": "pen"}, "regression": {"regression": CURVE}}
    model = {
        "traits": [f"y{t}" for t in range(len(scheme.residual))],
        "fixed": ["herd_year"],
        "genetic": {"covariance": scheme.genetic} | further.get(scheme.kind, {}),
        "random": [{"name": "permanent", "column": "animal", "covariance": [[scheme.permanent]]}]
        * (scheme.repeats > 1),
        "residual": scheme.residual,
        "w": scheme.w,
    }
    if scheme.thresholds:
        model["categorical"] = ["y0"]
    spec = {
        "pedigree": {"file": "pedigree.csv", "groups": scheme.groups},
        "phenotypes": {"file": "phenotypes.csv", "animal": "animal"},
        "model": model,
        "output": {"report": False},
    }
    if has_genotypes:
        spec["genotypes"] = {"file": "genotypes.bed", "tuning": "after_blending", "frequencies": scheme.frequencies}
    if scheme.knows_founders:
        spec["genotypes"] |= {"tuning": "none", "frequencies": "p.csv"}
    if scheme.groups == "metafounders":
        spec["pedigree"]["gamma"] = "gamma.csv"
        if has_genotypes:
            spec["genotypes"] |= {"tuning": "none", "frequencies": "half"}
    return spec


def by_h2(problem, h2):
    """The problem's spec with its variances given as an h2, in no units."""
    model = {key: value for key, value in problem.spec["model"].items() if key not in ("genetic", "residual")}
    problem.spec["model"] = model | {"h2": h2}
    return problem
