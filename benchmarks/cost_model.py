"""The cost model of docs/scaling.md: fitted to the dairy and pig populations, and tested on the rest."""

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


def fit_and_test() -> None:
    """It takes the results that `routines` left, where there are any. Relative errors are what is least."""
    summaries = {}
    for label, spec in workloads().items():
        left = spec().parent / ROUTINE / RUN_MANIFEST
        summaries[label] = json.loads(left.read_text()) if left.exists() else run(spec(), name=ROUTINE).summary
    is_fitted = np.array([label.startswith(("regional", "national")) for label in summaries])
    cells = []
    header("", "model")
    for name, terms in _TERMS.items():
        X = np.array([[_counts(summary)[term] for term in terms] for summary in summaries.values()], float)
        y = np.array([_measured(summary)[name] for summary in summaries.values()])
        relative = (X / y[:, None])[is_fitted]
        constants = nnls(relative / relative.max(axis=0), np.ones(len(relative)))[0] / relative.max(axis=0)
        row(
            name,
            " + ".join(f"{c:.2g} {term}".removesuffix(" 1") for c, term in zip(constants, terms, strict=True) if c),
        )
        cells.append([f"{model:.3g} ({measured:.3g})" for model, measured in zip(X @ constants, y, strict=True)])
    print()
    header("model (measured)", "fitted", *_TERMS)
    for label, fitted, *own in zip(summaries, is_fitted, *cells, strict=True):
        row(label, "yes" if fitted else "no", *own)
