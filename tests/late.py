"""A car with a wheel sensor and a GPS, whose clock may be off."""

import numpy as np
import pandas as pd
from jumpfilter.gains_store import make_model

DT = 0.05


def car(delay=0.0):
    return make_model(
        continuous=True,
        dt=DT,
        states=["p", "v"],
        outputs=["speed", "fix"],
        A=[[0, 1], [0, 0]],
        C=[[0, 1], [1, 0]],
        Q=np.diag([0, 0.5]),
        R=np.diag([0.01, 0.04]),
        initial_covariance=100 * np.eye(2),
        sensor=[
            {"name": "wheel", "outputs": ["speed"]},
            {"name": "gps", "outputs": ["fix"], "rate": 2, "delay": delay},
        ],
    )


def drive(late, steps=2000, seed=0, truth=False):
    """The log of each sensor. The GPS stamps its fixes so many seconds late."""
    model = car()
    random = np.random.default_rng(seed)
    x = [np.array([0, 15.0])]
    for w in random.multivariate_normal([0, 0], model.Q[0], steps - 1):
        x.append(model.A[0] @ x[-1] + w)
    p, v = np.transpose(x)
    t = np.arange(steps) * DT
    wheel = pd.DataFrame({"t": t, "speed": v + 0.1 * random.normal(size=steps)})
    rows = np.arange(10, steps - 10, 10)
    gps = pd.DataFrame({"t": t[rows] + late, "fix": p[rows] + 0.2 * random.normal(size=len(rows))})
    return wheel.assign(true_p=p) if truth else wheel, gps
