"""Textbook filters and a simulator, written apart from the product and sharing no code with it."""

from fractions import Fraction
from functools import cache
from itertools import product

import numpy as np
from numpy.linalg import inv


def simulate(model, steps, seed, modes=None):
    """Mode names, states, outputs (NaN where unmeasured) and inputs."""
    rng = np.random.default_rng(seed)
    N, m, n = model.C.shape
    x = rng.multivariate_normal(model.initial_state, model.initial_covariance)
    j = rng.choice(N, p=model.initial_mode)
    us = rng.normal(size=(steps, len(model.inputs)))
    noises = [
        rng.multivariate_normal(np.zeros(n + m), np.block([[Q, S], [S.T, R]]), steps)
        for Q, S, R in zip(model.Q, model.S, model.R, strict=True)
    ]
    jumps = [rng.choice(N, steps, p=row) for row in model.transition]
    js = []
    for k in range(steps):
        js.append(j if modes is None else model.modes.index(modes[k]))
        j = jumps[js[-1]][k]
    noise, xs = np.array(noises)[js, np.arange(steps)], np.empty((steps, n))
    pushes = times(model.B[js], us) + model.state_offset[js] + noise[:, :n]
    for k, j in enumerate(js):
        xs[k], x = x, model.A[j].dot(x) + pushes[k]
    ys = times(model.C[js], xs) + times(model.D[js], us) + model.output_offset[js] + noise[:, n:]
    return [model.modes[j] for j in js], xs, np.where(model.measured[js], ys, np.nan), us


def times(matrices, vectors):
    return np.einsum("kab,kb->ka", matrices, vectors)


def selector(model):
    """From a mode and the outputs that it has, to their rows and the matrices A, C, Q, R, S."""

    @cache
    def select(j, *present):
        rows = np.flatnonzero(present)
        R = model.R[j][np.ix_(rows, rows)]
        return rows, model.A[j], model.C[j][rows], model.Q[j], R, model.S[j][:, rows]

    return select


def kalman(model, modes, ys, us=None):
    """Filtered states and covariances, predictions (before the input), NIS, innovations and the
    log-likelihood of each step."""
    x, P, select = model.initial_state, model.initial_covariance, selector(model)
    js, results = [model.modes.index(name) for name in modes], []
    us = np.zeros((len(js), len(model.inputs))) if us is None else np.asarray(us)
    ys = np.array(ys, dtype=float) - times(model.D[js], us) - model.output_offset[js]
    ys, pushes = np.where(model.measured[js], ys, np.nan), times(model.B[js], us)
    for j, y, present, push in zip(js, ys, np.isfinite(ys).tolist(), pushes, strict=True):
        rows, A, C, Q, R, S = select(j, *present)
        innovation, PC = y - model.C[j] @ x, P @ C.T
        e, Phi = innovation[rows], C @ PC + R
        weight = inv(Phi)
        K, M, nis = PC @ weight, (A @ PC + S) @ weight, e @ weight @ e
        likelihood = -(np.linalg.slogdet(2 * np.pi * Phi)[1] + nis) / 2
        x_next, nis = A @ x + M @ e + model.state_offset[j], nis if len(rows) else np.nan
        results.append((x + K @ e, P - K @ PC.T, x_next, nis, innovation, likelihood))
        x, P = x_next + push, A @ P @ A.T + Q - M @ Phi @ M.T
        P = (P + P.T) / 2
    return [np.array(field) for field in zip(*results, strict=True)]


def kalman_in_fractions(model, ys, P):
    """The filtered states and covariances of one mode with diagonal R, without any rounding."""
    exact = np.vectorize(Fraction, otypes=[object])
    A, C, Q, R, x, P = map(exact, (*(X[0] for X in model.system[:4]), model.initial_state, P))
    results = []
    for y in exact(ys):
        for c, r, value in zip(C, R.diagonal(), y, strict=True):
            K = P @ c / (c @ P @ c + r)
            x, P = x + K * (value - c @ x), P - np.outer(K, c @ P)
        results.append((x, P))
        x, P = A @ x, A @ P @ A.T + Q
    return [np.array(field).astype(float) for field in zip(*results, strict=True)]


def markov_lmmse(model, steps):
    """Costa's coupled Riccati equations, in Y = E[e e' 1(mode)]: each step's gains, and the MSE."""
    p = model.initial_mode
    Y = [share * model.initial_covariance for share in p]
    gains, mse = [], [sum(np.trace(Yj) for Yj in Y)]
    for _ in range(steps):
        gains.append([])
        leaving = []
        for j, (A, C, Q, R, S) in enumerate(
            zip(model.A, model.C, model.Q, model.R, model.S, strict=True)
        ):
            cross = A @ Y[j] @ C.T + p[j] * S
            gains[-1].append(cross @ inv(C @ Y[j] @ C.T + p[j] * R))
            leaving.append(A @ Y[j] @ A.T + p[j] * Q - gains[-1][-1] @ cross.T)
        Y = [sum(w * V for w, V in zip(col, leaving, strict=True)) for col in model.transition.T]
        p = p @ model.transition
        mse.append(sum(np.trace(Yj) for Yj in Y))
    return np.array(gains), np.array(mse)


def second_moment_operator(table, plant=None):
    """The dense matrices that move p and the stacked Y = E[e e' 1(entry)], and the noise term."""
    model = plant or table.model
    (states, N), n = table.next.shape, len(model.states)
    chain = np.zeros((states * N, states * N))
    operator = np.zeros((states * N, n * n, states * N, n * n))
    noise = np.zeros((states * N, n * n))
    for s, j in np.ndindex(states, N):
        M, S = table.M[s, j], model.S[j]
        F = model.A[j] - M @ model.C[j]
        noise[s * N + j] = (model.Q[j] - M @ S.T - S @ M.T + M @ model.R[j] @ M.T).ravel()
        for i in range(N):
            target = table.next[s, j] * N + i
            chain[target, s * N + j] = model.transition[j, i]
            operator[target, :, s * N + j] = model.transition[j, i] * np.kron(F, F)
    return chain, operator.reshape(states * N * n * n, -1), noise


def steady_mse(table, plant=None):
    """The MSE of a steady table's stored gains, by one dense linear solve."""
    chain, operator, noise = second_moment_operator(table, plant)
    ones = np.ones((1, len(chain)))
    sides = np.append(np.zeros(len(chain)), 1)
    p = np.linalg.lstsq(np.vstack([chain - np.eye(len(chain)), ones]), sides)[0]
    Y = np.linalg.solve(np.eye(len(operator)) - operator, (chain @ (p[:, None] * noise)).ravel())
    n = len(table.model.states)
    return np.trace(Y.reshape(-1, n, n).sum(axis=0))


def hard_path(model, steps, seed):
    """Mode names with every rare jump and long stay: a fifth of the stays last three times as long
    as drawn, and half of the jumps go to any mode that is allowed, with equal chances."""
    rng, T = np.random.default_rng(seed), model.transition
    j, path = rng.choice(len(T), p=model.initial_mode), []
    while len(path) < steps:
        stay = rng.geometric(1 - T[j, j]) if T[j, j] < 1 else steps
        stay *= 3 if T[j, j] > 0 and rng.random() < 0.2 else 1
        path += [model.modes[j]] * min(stay, steps // 5)
        p = np.where(np.arange(len(T)) == j, 0, T[j] > 0 if rng.random() < 0.5 else T[j])
        j = rng.choice(len(T), p=p / p.sum()) if p.any() else j
    return path[:steps]


def real_covariances(model, modes, ys, estimates):
    """The error covariance of each filtered state, under the gains that the estimator used.

    Those are K = cov C' R^-1 for the published cov, which is checked against how the state moved.
    """
    P, x, found = model.initial_covariance, model.initial_state, []
    select = selector(model)
    for k, j in enumerate(map(model.modes.index, modes)):
        used = model.measured[j] & np.isfinite(ys[k]) & ("rejected" not in estimates.flags[k])
        rows, A, C, Q, R, S = select(j, *used.tolist())
        K = estimates.cov[k] @ C.T @ (weight := inv(R))
        M = A @ K + S @ weight @ (np.eye(len(rows)) - C @ K)
        e = ys[k, rows] - C @ x
        for moved, gain in ((estimates.x[k] - x, K), (estimates.x_next[k] - A @ x, M)):
            slack = 1e-4 * (abs(gain) @ abs(e) + estimates.sd[k]) + 1e-12 * (
                abs(x) + abs(A) @ abs(x)
            )
            assert (abs(moved - gain @ e) <= slack).all()
        F, G, x = np.eye(len(x)) - K @ C, A - M @ C, estimates.x_next[k]
        found.append(F @ P @ F.T + K @ R @ K.T)
        P = G @ P @ G.T + Q + M @ R @ M.T - M @ S.T - S @ M.T
    return np.array(found)


def kalman_along_paths(model, paths, steps, seed):
    """For many paths from the prior: each step's mode, and the variances of the prediction that
    it gives. For models with S = 0."""
    rng, limits = np.random.default_rng(seed), model.transition.cumsum(axis=1)[:, :-1]
    js = rng.choice(len(limits), paths, p=model.initial_mode)
    P = np.tile(model.initial_covariance, (paths, 1, 1))
    R = model.R + np.eye(len(model.outputs)) * ~model.measured[:, None]
    for _ in range(steps):
        A, C = model.A[js], model.C[js]
        Phi = C @ P @ C.mT + R[js]
        K = P @ C.mT @ (1 / Phi if Phi.shape[-1] == 1 else inv(Phi))
        P = A @ (P - K @ C @ P) @ A.mT + model.Q[js]
        P = (P + P.mT) / 2
        yield js, P.diagonal(axis1=1, axis2=2)
        js = (limits[js] <= rng.random((paths, 1))).sum(axis=1)


def uneven_kalman(t, ys, q, r):
    """A position whose acceleration is white noise, from the prior I, over exact intervals."""
    x, P, found = np.zeros(2), np.eye(2), []
    for h, y in zip(np.round(np.diff(t, prepend=t[0]), 5), ys, strict=True):
        A = np.array([[1, h], [0, 1]])
        x, P = A @ x, A @ P @ A.T + q * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])
        K = P[:, 0] / (P[0, 0] + r)
        x, P = x + K * (y - x[0]), P - np.outer(K, P[0])
        found.append(x)
    return np.array(found)


def _merged(weights, xs, Ps):
    weights = np.array(weights) / np.sum(weights)
    x = weights @ np.array(xs)
    return x, sum(
        w * (P + np.outer(own - x, own - x)) for w, own, P in zip(weights, xs, Ps, strict=True)
    )


def gpb2(model, modes, ys, us, limit=np.inf, mixes_first=False):
    """The filter on pairs of modes, on covariances. A mode of None is not reported.

    With `mixes_first`, each filter's prior is the mixture that leads to the mode, as in the IMM.
    Gives the filtered states and covariances, the modes' probabilities, and the log-likelihoods.
    """
    N, results = len(model.modes), []
    ways = model.initial_mode[None]  # [filter of the last step, mode of this one]
    priors = [(model.initial_state, model.initial_covariance)]
    for name, y, u in zip(modes, ys, us, strict=True):
        present = np.isfinite(y)
        if name is None:
            covers = (model.measured >= present).all(axis=1)
            sizes = model.measured.sum(axis=1) if present.any() else model.measured.any(axis=1)
            covers &= ways.sum(axis=0) > 0
            allowed = covers & (sizes == sizes[covers].min())
        else:
            allowed = np.array(model.modes) == name
        trials = []
        for i, j in np.argwhere(ways * allowed > 0):
            x, P = _merged(ways[:, j], *zip(*priors, strict=True)) if mixes_first else priors[i]
            rows = np.flatnonzero(model.measured[j] & present)
            C = model.C[j][rows]
            e = (y - model.C[j] @ x - model.D[j] @ u - model.output_offset[j])[rows]
            trials.append((i, j, x, P, rows, e, C @ P @ C.T + model.R[j][np.ix_(rows, rows)]))
        rejected = all(e @ inv(Phi) @ e > limit for *_, e, Phi in trials)
        logs, filtered, onward = [], [], []
        for i, j, x, P, rows, e, Phi in trials:
            rows, e, Phi = (rows[:0], e[:0], Phi[:0, :0]) if rejected else (rows, e, Phi)
            A, C, S = model.A[j], model.C[j][rows], model.S[j][:, rows]
            K, M = P @ C.T @ inv(Phi), (A @ P @ C.T + S) @ inv(Phi)
            density = -(np.linalg.slogdet(2 * np.pi * Phi)[1] + e @ inv(Phi) @ e) / 2
            logs.append(np.log(ways[i, j] / ways[:, allowed].sum()) + density)
            filtered.append((x + K @ e, P - K @ C @ P))
            W = A @ P @ A.T + model.Q[j] - M @ Phi @ M.T
            onward.append((A @ x + M @ e + model.B[j] @ u + model.state_offset[j], (W + W.T) / 2))
        weights = np.exp(np.array(logs) - np.logaddexp.reduce(logs))
        of_mode = np.array([j for _, j, *_ in trials])
        chances = np.bincount(of_mode, weights, N)
        live = np.flatnonzero(chances)
        priors = [_merged(weights * (of_mode == j), *zip(*onward, strict=True)) for j in live]
        ways = chances[live, None] * model.transition[live]
        x, P = _merged(weights, *zip(*filtered, strict=True))
        results.append((x, P, chances, np.logaddexp.reduce(logs)))
    return [np.array(field) for field in zip(*results, strict=True)]


def smoother(model, modes, ys, us):
    """Rauch, Tung and Striebel's states and covariances, for independent noises."""
    xs, Ps, onward, *_ = kalman(model, modes, ys, us)
    for k in reversed(range(len(xs) - 1)):
        j = model.modes.index(modes[k])
        prior = model.A[j] @ Ps[k] @ model.A[j].T + model.Q[j]
        G = Ps[k] @ model.A[j].T @ inv(prior)
        xs[k] += G @ (xs[k + 1] - onward[k] - model.B[j] @ us[k])
        Ps[k] += G @ (Ps[k + 1] - prior) @ G.T
    return xs, Ps


def over_all_paths(model, ys):
    """The exact smoother where no mode is reported: states, covariances and the modes' chances."""
    logs, xs, Ps = [], [], []
    us = np.zeros((len(ys), 0))
    paths = np.array(list(product(range(len(model.modes)), repeat=len(ys))))
    for path in paths:
        modes = [model.modes[j] for j in path]
        chance = model.initial_mode[path[0]] * model.transition[path[:-1], path[1:]].prod()
        logs.append(np.log(chance) + kalman(model, modes, ys)[-1].sum())
        x, P = smoother(model, modes, ys, us)
        xs.append(x)
        Ps.append(P)
    weights = np.exp(np.array(logs) - np.logaddexp.reduce(logs))
    merged = [_merged(weights, np.array(xs)[:, k], np.array(Ps)[:, k]) for k in range(len(ys))]
    x, P = (np.array(field) for field in zip(*merged, strict=True))
    return x, P, np.einsum("p,pkj->kj", weights, np.eye(len(model.modes))[paths])


def closed_loop(table, F, plant=None, steps=600):
    """The mean squares of the states and the inputs, by a recursion on [state, prior, 1].

    The table has no sensors. F has a gain for each mode, or for each run of as many phases.
    """
    model = plant or table.model
    N, _, n = model.C.shape
    F = np.repeat(F, N // len(F), axis=0)
    first = table.trie_states
    successors, Ks, Ms = table.next[first:] - first, table.K[first:], table.M[first:]
    moments = np.zeros((*successors.shape, 2 * n + 1, 2 * n + 1))
    moments[0, :, -1, -1] = model.initial_mode
    history = []
    for _ in range(steps):
        onward, squares = np.zeros_like(moments), 0
        for s, j in np.argwhere(moments[..., -1, -1] > 0):
            A, B, C, K, M = model.A[j], model.B[j], model.C[j], Ks[s, j], Ms[s, j]
            offset = model.state_offset[j][:, None]
            noise = np.block([[model.Q[j], model.S[j]], [model.S[j].T, model.R[j]]])
            # Each of these is a row on [state, prior, 1, w, v].
            state, prior, one, w, v = np.split(np.eye(3 * n + 1 + len(C)), np.cumsum([n, n, 1, n]))
            innovation = C @ (state - prior) + v
            u = -F[j] @ (prior + K @ innovation)
            push = B @ u + offset @ one
            step = np.vstack([A @ state + push + w, A @ prior + push + M @ innovation, one])
            joint = np.zeros((len(step.T),) * 2)
            joint[: 2 * n + 1, : 2 * n + 1] = moments[s, j]
            joint[2 * n + 1 :, 2 * n + 1 :] = moments[s, j, -1, -1] * noise
            seen = np.vstack([state, u])
            squares = squares + np.diag(seen @ joint @ seen.T)
            onward[successors[s, j]] += model.transition[j][:, None, None] * (step @ joint @ step.T)
        moments = onward
        history.append(squares)
        if len(history) > 24 and np.allclose(history[-1], history[-13], 1e-10, 0):
            break
    return np.mean(history[-12:], axis=0)  # a sensor's beat is periodic
