"""The cost model of docs/scaling.md: fitted to the dairy, pig and broiler populations, and tested on the rest."""

import json

import numpy as np
from scipy.optimize import nnls

from benchmarks.common import RUN_MANIFEST, header, row, run
from benchmarks.many_traits import ROUTINE, workloads

_TERMS = {
    "seconds an iteration": ["g m k", "q", "r t"],
    "other seconds": ["1", "g m", "n", "q", "r t"],
    "GB": ["1", "g m", "n", "q", "r t"],
}
_KNOWN = {("GB", "g m"): 0.25e-9}
"""A byte holds four calls."""
_FITTED = "regional", "national", "broilers"
"""The first two have about as many calls for each animal, so without a third the fit cannot tell g m from n."""


def _counts(summary: dict) -> dict[str, float]:
    counts, k = summary["counts"], len(summary["effects"])
    calls = counts["genotyped"] * counts["markers"]
    cells = counts["records"] * len(summary["spec"]["model"]["traits"])
    return {
        "1": 1,
        "g m": calls,
        "g m k": calls * max(k, 4),
        "n": counts["animals"],
        "q": summary["equations"],
        "r t": cells,
    }


def _measured(summary: dict) -> dict[str, float]:
    seconds = summary["seconds"]
    values = (
        seconds["solving"] / summary["iterations"],
        seconds["total"] - seconds["solving"],
        summary["peak_memory_mb"] / 1e3,
    )
    return dict(zip(_TERMS, values, strict=True))


def _fitted(relative: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The constants, none negative, that bring each row's sum nearest to 1. Those that are `known` stay."""
    is_free, constants = known == 0, known.copy()
    scales = relative[:, is_free].max(axis=0)
    constants[is_free] = nnls(relative[:, is_free] / scales, 1 - relative @ known)[0] / scales
    return constants


def fit_and_test() -> None:
    """It takes the results that `routines` left, where there are any. Relative errors are what is least."""
    summaries = {}
    for label, spec in workloads().items():
        left = spec().parent / ROUTINE / RUN_MANIFEST
        summaries[label] = json.loads(left.read_text()) if left.exists() else run(spec(), name=ROUTINE).summary
    is_fitted = np.array([label.startswith(_FITTED) for label in summaries])
    cells = []
    header("", "model")
    for name, terms in _TERMS.items():
        X = np.array([[_counts(summary)[term] for term in terms] for summary in summaries.values()], float)
        y = np.array([_measured(summary)[name] for summary in summaries.values()])
        constants = _fitted((X / y[:, None])[is_fitted], np.array([_KNOWN.get((name, term), 0.0) for term in terms]))
        row(
            name,
            " + ".join(f"{c:.2g} {term}".removesuffix(" 1") for c, term in zip(constants, terms, strict=True) if c),
        )
        cells.append([f"{model:.3g} ({measured:.3g})" for model, measured in zip(X @ constants, y, strict=True)])
    print()
    header("model (measured)", "fitted", *_TERMS)
    for label, fitted, *own in zip(summaries, is_fitted, *cells, strict=True):
        row(label, "yes" if fitted else "no", *own)
