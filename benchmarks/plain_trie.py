"""The paper's full Kalman trie as a plain batched numpy recursion: the compiler's yardstick.

usage: plain_trie.py MODEL HORIZON FILE
"""

import os
import sys

import numpy as np
from jumpfilter.gains_store import load_model


def main(model_path: str, horizon: str, path: str) -> None:
    model = load_model(model_path)
    A, C, Q, R, N = model.A, model.C, model.Q, model.R, len(model.modes)
    Z, p = np.broadcast_to(model.initial_covariance, (1, *A.shape)), model.initial_mode[None]
    with open(path, "wb") as file:
        for step in range(int(horizon)):
            K = np.linalg.solve(C @ Z @ C.mT + R, C @ Z).mT
            M = A @ K
            F = A - M @ C
            W = F @ Z @ F.mT + Q + M @ R @ M.mT
            for array in (K, M, Z):
                file.write(np.ascontiguousarray(array).data)
            if step + 1 < int(horizon):
                Z = np.broadcast_to(W.reshape(-1, 1, *A.shape[1:]), (len(W) * N, *A.shape))
                p = (p[..., None] * model.transition).reshape(-1, N)
        file.flush()
        os.fsync(file.fileno())
    print(np.einsum("sj,sjaa->", p, W))


if __name__ == "__main__":
    main(*sys.argv[1:])
