"""Seeded quadratic programs."""

import numpy as np
from scipy import sparse


def soft_qp(seed, n, reach):
    """Rows that each touch `reach` neighbours, in shuffled order. Some limits are open, some pinned, half soft."""
    rng = np.random.default_rng(seed)
    m, shuffled = 2 * n, rng.permutation(n)
    G = np.zeros((m, n))
    for i in range(m):
        G[i, shuffled[(i // 2 + np.arange(reach)) % n]] = rng.normal(size=reach)
    H = sparse.block_diag([G.T @ G * 10 ** rng.uniform(-2, 2) + 0.01 * np.eye(n), np.eye(n)], format="csr")
    A = np.hstack([G, np.vstack([np.zeros((n, n)), -np.diag(10 ** rng.uniform(-3, 0, n))])])
    low, high = -rng.uniform(0, 1, n + m), rng.uniform(0, 1, n + m)
    low[rng.random(n + m) < 0.2], high[rng.random(n + m) < 0.2] = -np.inf, np.inf
    low[0] = high[0] = 0
    low[n + 1] = high[n + 1] = 0
    shift = np.append(np.zeros(m), rng.normal(size=n))
    f = np.append(rng.normal(size=n) * 10 ** rng.uniform(-1, 3), np.zeros(n))
    return H, A, f, low + shift, high + shift
