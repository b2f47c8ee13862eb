"""The oracle's foreign proofs and breeds, from their definitions. It uses nothing of ssnpblup."""

import numpy as np


def deregressed(A, v, proofs, reliability):
    """D and r. Each animal in turn gets the D that gives it its reliability, or 0."""
    prior, D = np.linalg.inv(A) / v, np.zeros(len(A))
    wanted = (1 - reliability) * v * np.diag(A)
    for _ in range(2000):
        before, C = D.copy(), np.linalg.inv(prior + np.diag(D))
        for i in range(len(A)):
            step = max(1 / wanted[i] - 1 / C[i, i], -D[i])
            D[i] += step
            C -= np.outer(C[i], C[i]) * step / (1 + step * C[i, i])
        if np.abs(D - before).max() * v < 1e-11:
            return D, (prior + np.diag(D)) @ (proofs - prior.sum(axis=0) @ proofs / prior.sum())
    raise AssertionError("the dense deregression did not converge")


def pseudo_records(proofs, A, v):
    """The animals, weights and records of a table by animal: `proof`, `reliability`, and those two with `sent_`."""
    S, sent = proofs.index.to_numpy(), proofs.sent_proof.notna().to_numpy()
    D, r = deregressed(A[np.ix_(S, S)], v, proofs.proof.to_numpy(), proofs.reliability.to_numpy())
    if sent.any():
        own = proofs[sent]
        less = deregressed(A[np.ix_(S[sent], S[sent])], v, own.sent_proof.to_numpy(), own.sent_reliability.to_numpy())
        D[sent], r[sent] = D[sent] - less[0], r[sent] - less[1]
    counts = (D * v > 1e-4) & ~(proofs.reliability < proofs.sent_reliability).to_numpy()
    return S[counts], D[counts], r[counts] / D[counts]


def breed_figures(parents, stated):
    """For each animal and then for its dam: the shares, heterosis and recombination loss, as columns."""
    own, of_dam = (np.zeros((len(parents), stated.shape[1] + 2)) for _ in range(2))
    for i, (sire, dam) in enumerate(parents):
        s, d = (own[parent, :-2] if parent >= 0 else stated[i] for parent in (sire, dam))
        own[i] = [*(s + d) / 2, 1 - s @ d, 1 - (s @ s + d @ d) / 2]
        of_dam[i] = own[dam] if dam >= 0 else [*d, 1 - d @ d, 1 - d @ d]
    return {"animal": own, "dam": of_dam}


def breed_covariate(problem, covariate):
    """Of all animals."""
    columns = {"shares": slice(-2), "heterosis": [-2], "recombination": [-1]}[covariate["breeds"]]
    return breed_figures(problem.parents, problem.breeds.to_numpy())[covariate.get("of", "animal")][:, columns]
