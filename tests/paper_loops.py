"""The paper's algorithms as plain NumPy loops on one user's ``[time, rx, tx, freq]``."""

import numpy as np


def dft(size):
    index = np.arange(size)
    return np.exp(-2j * np.pi * np.outer(index, index) / size) / np.sqrt(size)


def least_squares(matrix, rhs, keep=None, rtol=1e-15):
    if keep is None:
        return np.linalg.pinv(matrix, rcond=rtol) @ rhs
    u, values, vh = np.linalg.svd(matrix, full_matrices=False)
    count = 1
    while values[:count].sum() < keep * values.sum():
        count += 1
    return vh[:count].conj().T @ np.diag(1 / values[:count]) @ u[:, :count].conj().T @ rhs


def scalar_prony(y, horizon, **solver):
    order = len(y) // 2
    hankel = np.array([y[i : i + order] for i in range(order)])
    p = -least_squares(hankel, y[order:], **solver)
    values = list(y)
    for _ in range(horizon):
        values.append(-np.dot(values[-order:], p))
    return np.array(values[len(y) :])


def vector_prony(history, horizon, **solver):
    columns = [sample.ravel() for sample in history]
    order = len(columns) - 1
    p = -least_squares(np.stack(columns[:-1], 1), columns[-1], **solver)
    for _ in range(horizon):
        columns.append(-np.stack(columns[-order:], 1) @ p)
    return np.reshape(columns[-horizon:], (horizon, *history.shape[1:]))


def pad(history, grid, horizon, energy=1.0, **solver):
    """Algorithm 2, with each polarisation transformed on its own."""
    samples, rx, tx, freq = history.shape
    groups, cols, rows = grid
    basis = np.kron(np.kron(dft(cols), dft(rows)), dft(freq))
    bins = (history.reshape(samples, rx, groups, -1) @ basis.conj()).reshape(samples, rx, -1)
    power = (abs(bins) ** 2).sum((0, 1))
    future, kept = np.zeros((horizon, rx, tx * freq), complex), 0.0
    for n in np.argsort(-power):
        if energy < 1 and kept >= energy * power.sum():
            break
        kept += power[n]
        for u in range(rx):
            future[:, u, n] = scalar_prony(bins[:, u, n], horizon, **solver)
    return (future.reshape(horizon, rx, groups, -1) @ basis.T).reshape(horizon, rx, tx, freq)


def lmmse_denoise(history, statistics=None):
    def matrices(h):
        return [h[t, :, :, f] for t in range(h.shape[0]) for f in range(h.shape[3])]

    seen = matrices(history if statistics is None else statistics)
    values, vectors = np.linalg.eigh(np.mean([m.conj().T @ m for m in seen], 0))
    noise = values[: len(values) // 4].mean()
    weights = vectors @ np.diag(np.maximum((values - noise) / values, 0)) @ vectors.conj().T
    return np.einsum("trsf,sk->trkf", history, weights)
