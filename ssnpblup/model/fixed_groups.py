"""How well the records place each fixed group, and what an unknown parent stands for where they cannot place it.

Unknown parents with no group are in effect one more group, which is the zero of the others. It comes last here.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from scipy.linalg import inv

from ssnpblup.inputs.findings import examples
from ssnpblup.model.design import Design
from ssnpblup.model.least_squares import LeastSquares

# The next three are in genetic standard deviations.
_WEAK = 1.0
"""With a larger standard error, a group's error outweighs the differences between its animals."""
_UNPLACED = 3.0
"""With a larger one, the error alone can carry an animal past the best of a population."""
_VAGUE = 10.0
"""A spread of groups beyond that of any breeds. It keeps standard errors finite, and is in no solution."""
_NO_SHARE = 1e-9


class FixedGroups:
    """Genetic effects are columns."""

    def __init__(self, equations: LeastSquares) -> None:
        base, design = equations.base, equations.design
        self._base, self._recorded = base, np.unique(design.animal)
        self.sd = np.sqrt(equations.root.variances)
        counts = _records_by_animal(design)
        in_groups = base.transposed_times(counts)[: base.groups]
        rest = counts.sum(axis=0) - in_groups.sum(axis=0)
        self.records = np.vstack([in_groups, np.where(rest > _NO_SHARE * counts.sum(axis=0), rest, 0)])
        """Each group's shares, summed over the records that an effect acts on."""
        self.se = np.zeros(self.records.shape)
        """Of the difference from those records' average. A lower bound, as the random effects are taken as known."""
        self.unplaced = np.zeros(design.k, bool)
        """The effects for which the records cannot place the zero against any group, or against their average."""
        for effect, C in self._covariances(equations.base_equations.information):
            shares = self.records[:, effect] / (self.records[:, effect].sum() or 1)
            se = np.sqrt(np.maximum(np.diag(C) - 2 * C @ shares + shares @ C @ shares, 0))
            self.se[:, effect] = se * self.sd[effect]
            self.unplaced[effect] = min(se[-1], np.sqrt(np.diag(C)[:-1].min())) > _UNPLACED
        self.averaged = self.unplaced & np.vstack([in_groups == 0, np.ones(design.k, bool)])
        """The groups that get the average: the zero where it is unplaced, and with it those that have no records."""
        self.weak = (self.se > _WEAK * self.sd) & ~self.averaged

    @staticmethod
    def of(equations: LeastSquares) -> "FixedGroups | None":
        return FixedGroups(equations) if equations.base.groups and not equations.base.random else None

    def _covariances(self, information: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """For each effect with a variance, the groups' error covariances in units of that variance."""
        size, groups, effects = self._base.size, self._base.groups, np.flatnonzero(self.sd)
        places = (np.arange(size)[:, None] * len(self.sd) + effects).ravel()
        scale = np.tile(self.sd[effects], size)
        precision = information[np.ix_(places, places)] * scale * scale[:, None]
        prior = np.eye(size)
        prior[:groups, :groups] -= 1 / (groups + 1)  # the zero is as uncertain as any group
        precision += np.kron(prior / _VAGUE**2, np.eye(len(effects)))
        C = inv(precision, overwrite_a=True, check_finite=False).reshape(size, len(effects), size, len(effects))
        for at, effect in enumerate(effects):
            yield int(effect), np.pad(C[:groups, at, :groups, at], (0, 1))

    def values(self, g: np.ndarray) -> np.ndarray:
        """What a parent in each group stands for, and last one in no group."""
        estimates = np.vstack([g[: self._base.groups], np.zeros(g.shape[1])])
        recorded = np.zeros((self._base.J.shape[0], 1))
        recorded[self._recorded] = 1
        weights = self._base.transposed_times(recorded)[: self._base.groups] * ~self.averaged[:-1]
        total = weights.sum(axis=0)
        average = (weights * estimates[:-1]).sum(axis=0) / np.where(total > 0, total, 1)
        return np.where(self.averaged, average, estimates)

    def part(self, values: np.ndarray) -> np.ndarray:
        """Each animal's part of `values`. What its shares in the groups lack of 1 is its share in no group."""
        return self._base.group_part(values[:-1] - values[-1]) + values[-1]

    def doubts(self, effects: dict[int, str], ids: pa.Array, index: np.ndarray) -> Iterator[tuple[str, str]]:
        """Each warning's name and text. `index` is the place of each of `ids` in the sorted pedigree."""
        columns = list(effects)
        shares = self.part(1.0 * self.averaged[:, columns].any(axis=1, keepdims=True))[index, 0]
        if len(animals := np.flatnonzero(shares > _NO_SHARE)):
            animals = animals[np.argsort(-shares[animals], kind="stable")]
            names = ", ".join(name for effect, name in effects.items() if self.unplaced[effect])
            yield (
                "ungrouped-animals",
                f"{len(animals):,} animal(s) descend from unknown parents in no group, or in a group with no records, "
                f"which the records cannot place for {names}. Those parents get the recorded animals' average group "
                "effect. Give them a group that has records. The animals' shares from them:"
                + examples(animals, lambda i: f"{ids[i]}: {shares[i]:.0%}"),
            )
        labels = [*self._base.names[: self._base.groups], "no group"]
        relative = np.where(self.weak, self.se / np.where(self.sd > 0, self.sd, 1), 0)[:, columns]
        worst = relative.max(axis=1)
        if len(weak := np.argsort(-worst, kind="stable")[: np.count_nonzero(worst)]):

            def describe(group: int) -> str:
                return f"{labels[group]}: {worst[group]:.1f} for {effects[columns[relative[group].argmax()]]}"

            yield (
                "weak-groups",
                f"{len(weak):,} group(s) are barely estimable; see groups.csv. Their errors go into their descendants' "
                "values, and reliabilities leave them out. If such a group is set to 0, its error shifts every value: "
                "set output.base. Merge them with others, or set pedigree.groups: random. In genetic standard "
                "deviations, their standard errors are at least:" + examples(weak, describe),
            )


def _records_by_animal(design: Design) -> np.ndarray:
    """How many observations each genetic effect of each animal acts on."""
    Z = design.Z.matrix()
    acts_on = sp.csr_array((np.ones(len(Z.data)), Z.indices, Z.indptr), Z.shape)
    return (acts_on.T @ design.observed().astype(float))[design.further_rows :].reshape(-1, design.k)
