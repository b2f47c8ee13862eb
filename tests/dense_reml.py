"""REML as plain dense algebra, on the V of the dense twin, and problems whose records are drawn from their model."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import yaml

import ssnpblup
from tests import dense
from tests.problems import overrides
from tests.reml_references import read_variances


def with_drawn_records(problem, seed):
    V, traits = dense.marginal(problem).V, problem.spec["model"]["traits"]
    y = problem.records[traits].to_numpy().copy()
    y[~np.isnan(y)] = 3 + np.linalg.cholesky(V) @ np.random.default_rng(seed).normal(size=len(V))
    problem.records[traits] = y.round(5)
    return problem


def matrices(model):
    """Name -> the section and key of each covariance matrix, in the order of variances.csv."""
    places = {"genetic": (model["genetic"], "covariance")}
    places |= {effect["name"]: (effect, "covariance") for effect in model["random"]}
    if "covariance" in model["residual"]:
        return places | {"residual": (model["residual"], "covariance")}
    if isinstance(model["residual"], dict):
        return places | {f"residual:{c}": (model["residual"]["classes"], c) for c in model["residual"]["classes"]}
    return places | {"residual": (model, "residual")}


def scalars(model, w):
    """The section and key of each parameter that V is not linear in, with its limits, in the order of variances.csv."""
    places = []
    for structure in (effect.get("structure") for effect in model["random"]):
        for kind in {"ar1", "ring", "shared"}.intersection(structure if isinstance(structure, dict) else ()):
            limits = (-0.999, 0.999) if kind == "ar1" else (0, 0.99)
            places += [(structure[kind], key, *limits) for key in structure[kind]]
    places += [(model, "w", 0, 1)] * w
    for key, given in model["residual"]["log_linear"].items() if "log_linear" in model["residual"] else ():
        section, keys = (given, given) if isinstance(given, dict) else (model["residual"]["log_linear"], [key])
        places += [(section, own, -9, 9) for own in keys]
    return places


def values_of(model, w):
    parts = [np.array(section[key])[np.triu_indices(len(section[key]))] for section, key in matrices(model).values()]
    return np.concatenate([*parts, [section[key] for section, key, *_ in scalars(model, w)]])


def at(problem, theta, w):
    spec, rest = copy.deepcopy(problem.spec), list(theta)
    for section, key in matrices(spec["model"]).values():
        matrix, upper = np.zeros((len(section[key]),) * 2), np.triu_indices(len(section[key]))
        matrix[upper] = matrix.T[upper] = [rest.pop(0) for _ in upper[0]]
        section[key] = matrix.tolist()
    for section, key, *_ in scalars(spec["model"], w):
        section[key] = rest.pop(0)
    return replace(problem, spec=spec)


@dataclass
class Likelihood:
    value: float
    score: np.ndarray
    information: np.ndarray


def likelihood(problem, theta, w=False):
    """V is linear in the covariances, and smooth in the scalars, so differences give its derivatives."""
    model = dense.marginal(at(problem, theta, w))
    y, X, V = model.m.y, model.full[:, model.kept], model.V
    V_inverse = np.linalg.inv(V)
    fixed = X.T @ V_inverse @ X
    P = V_inverse - V_inverse @ X @ np.linalg.solve(fixed, X.T @ V_inverse)

    def moved(step):
        return dense.marginal(at(problem, theta + step, w)).V

    linear = len(theta) - len(scalars(problem.spec["model"], w))
    derivatives = [moved(unit) - V for unit in np.eye(len(theta))[:linear]]
    derivatives += [(moved(step) - moved(-step)) / 2e-5 for step in 1e-5 * np.eye(len(theta))[linear:]]
    F = np.column_stack([Vi @ P @ y for Vi in derivatives])
    score = (F.T @ P @ y - [np.vdot(P, Vi) for Vi in derivatives]) / 2
    value = -(np.linalg.slogdet(V)[1] + np.linalg.slogdet(fixed)[1] + y @ P @ y) / 2
    return Likelihood(value, score, F.T @ P @ F / 2)


def estimate(spec, name="estimates", **keys):
    """The summary, variances.csv, and the model of estimated.yaml."""
    folder = spec.parent / name
    summary = ssnpblup.estimate(spec, overrides=overrides(**keys), output=folder, threads=1)
    model = yaml.safe_load((folder / "estimated.yaml").read_text())["model"]
    return summary, read_variances(folder / "variances.csv"), model


def best_gain(problem, model, w=False):
    """How far the estimates are from the conditions of a maximum, in units of the log-likelihood.

    By each matrix G the gradient must be negative semidefinite, and orthogonal to G. A scalar is two such matrices.
    """
    theta = values_of(model, w)
    found, worst = likelihood(problem, theta, w), 0.0
    by_matrix = at(problem, found.score, w).spec["model"]
    for (section, key), (own, place) in zip(matrices(by_matrix).values(), matrices(model).values(), strict=True):
        gradient = (np.array(section[key]) + np.diag(np.diag(section[key]))) / 2
        values, vectors = np.linalg.eigh(np.array(own[place]))
        slack = gradient @ vectors * values
        if key != "covariance" and values[0] < 1e-2:
            # A residual's floor differs between the traits, which turns the eigenvectors a little.
            slack = np.diag(vectors.T @ gradient @ vectors) * (values - values[0])
        worst = max(worst, np.linalg.eigvalsh(gradient)[-1], np.abs(slack).max())
    for (section, key, low, high), score in zip(scalars(model, w)[::-1], found.score[::-1], strict=False):
        worst = max(worst, score * (high - section[key]), score * (low - section[key]))
    return worst, found
