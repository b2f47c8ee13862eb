"""The structure that each word of the spec stands for."""

from ssnpblup.inputs.spec.effects import RandomEffect
from ssnpblup.inputs.spec.structure import NAMED
from ssnpblup.model.structures.ar1 import Autoregressive
from ssnpblup.model.structures.base import Structure
from ssnpblup.model.structures.dominance import Dominance
from ssnpblup.model.structures.inverse import GivenInverse
from ssnpblup.model.structures.matrix import GivenMatrix
from ssnpblup.model.structures.pedigree import ByPedigree

_KINDS: dict[str, type[Structure]] = {
    "pedigree": ByPedigree,
    "dominance": Dominance,
    "matrix": GivenMatrix,
    "inverse": GivenInverse,
    "ar1": Autoregressive,
}


def kind_of(effect: RandomEffect) -> type[Structure]:
    return _KINDS[effect.structure.kind] if effect.structure else Structure


def register(name: str, kind: type[Structure]) -> None:
    """Let specs say `structure: NAME`, or `{NAME: {SCALAR: VALUE}}`, of the levels in an effect's column."""
    NAMED.add(name)
    _KINDS[name] = kind
