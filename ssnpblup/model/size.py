"""The counts from which each part of a run works out its cost, before anything large is allocated."""

from dataclasses import dataclass

from ssnpblup.inputs.data import Population
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.model.fixed_fill import fixed_fill
from ssnpblup.model.structures.kinds import kind_of
from ssnpblup.model.terms import fixed_terms
from ssnpblup.pedigree.ordering import generations


@dataclass(frozen=True)
class Size:
    animals: int
    genotyped: int
    markers: int
    genotype_bytes: float
    """What one call or dosage takes."""
    k: int
    """Genetic effects."""
    outputs: int
    """Those, and the indexes."""
    unknowns: int
    """Of all random effects."""
    dense: int
    """The unknowns that the direct method cannot keep sparse."""
    dense_roots: float
    """The numbers in Gw, and in the like of it that further effects have."""
    structures: float
    """The bytes that those declare."""
    generations: int
    groups: int
    """That are fixed or random, with the J factor."""
    records: int
    traits: int
    fixed_entries: int
    random_entries: float
    """In X and in Z, for one trait and an average record."""
    mates: int
    """Summed over the records."""
    fixed_fill: float

    @property
    def ancestors(self) -> int:
        """The genotyped animals with theirs, roughly."""
        return min(self.animals, 3 * self.genotyped)

    @property
    def sources(self) -> int:
        """The length of x, for each effect."""
        return (self.ancestors + self.markers) * bool(self.genotyped)

    @property
    def numbers(self) -> int:
        """What a right-hand side takes in a solve, as if all were in one vector."""
        return self.unknowns + self.sources * self.k + self.records * self.traits // 5


def size_of(spec: Spec, population: Population, markers: int, genotype_bytes: float) -> Size:
    model, records = spec.model, population.records
    n, n2, k = len(population.animals), len(population.genotyped) * model.has_genetic, len(model.genetic_effects) or 1
    unknowns, roots, held, meshes = n * k, float(n2) ** 2, 0.0, [0]
    fixed = fixed_terms(model, records)
    dense = sum(term.size for term in fixed) + (n2 + len(population.animals.groups)) * k
    for effect, matrix, levels in zip(model.random, model.random_matrices, records.further, strict=True):
        cost, effects = kind_of(effect).cost(levels, population, markers), len(matrix.all_names(records.traits))
        unknowns, dense = unknowns + (cost.levels + cost.sources) * effects, dense + cost.derived * effects
        roots, held = roots + float(cost.derived) ** 2, held + cost.held + cost.held_by_effect * effects
        meshes.append(cost.levels * effects * cost.is_mesh)
    dense += min(max(meshes), unknowns - max(meshes))  # a mesh ties together all other levels that it meets
    slots, mates = len(model.genetic_matrix.suffixes), int(records.mates.counts.sum()) if records.mates else 0
    further = zip(model.random, model.random_matrices, strict=True)
    groups = len(population.animals.groups) if spec.groups in ("fixed", "random") else 0
    return Size(
        animals=n,
        genotyped=n2,
        markers=markers,
        genotype_bytes=genotype_bytes,
        k=k,
        outputs=k + len(spec.indexes),
        unknowns=unknowns,
        dense=dense,
        dense_roots=roots,
        structures=held,
        generations=int(generations(population.animals.parents).max(initial=0)) + 1,
        groups=groups + bool(spec.genotypes and spec.genotypes.j_factor),
        records=len(records),
        traits=len(records.traits),
        fixed_entries=sum(term.shape[1] for term in fixed),
        random_entries=slots * (1 + mates / len(records) / 2)
        + sum(len(e.weights or [1]) * len(m.suffixes) for e, m in further),
        mates=mates,
        fixed_fill=fixed_fill(fixed, records),
    )
