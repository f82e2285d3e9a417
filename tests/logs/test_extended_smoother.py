"""The smoother on models of equations, and on angles."""

import numpy as np
import pandas as pd
import pytest
from curved import cart, cart_log, cart_motion, cart_outputs, wrap
from jumpfilter.logs import replay
from support import deviations


def frame_of(model, ys, us=None, truth=None, **more):
    named = {"k": np.arange(len(ys))} | dict(zip(model.outputs, np.transpose(ys), strict=True))
    if us is not None:
        named |= dict(zip(model.inputs, np.transpose(us), strict=True))
    if truth is not None:
        named |= {f"true_{name}": x for name, x in zip(model.states, truth.T, strict=True)}
    return pd.DataFrame(named | more)


def residual(y, x):
    rest = y - cart_outputs(x)
    return np.array([rest[0], wrap(rest[1])])


def cart_smoother(ys, us, sds, iterations):
    """Rauch, Tung and Striebel's, with derivatives by hand. It wraps no state."""
    x = np.array([1, 0, 0.3])
    P = np.diag([0.25, 0.25, 0.01])
    steps = []
    for y, u, sd in zip(ys, us, sds, strict=True):
        seen = np.isfinite(y)
        R = np.diag(np.where(np.isnan(sd), [0.1, 0.02], sd)[seen] ** 2)
        prior = x
        for _ in range(iterations):
            dx, dy = 8 - x[0], 3 - x[1]
            r = np.hypot(dx, dy)
            C = np.array([[-dx / r, -dy / r, 0], [dy / r**2, -dx / r**2, -1]])[seen]
            innovation = residual(y, x)[seen] + C @ (x - prior)
            K = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
            x = prior + K @ innovation
            miss = residual(y, x)[seen] - (innovation - C @ (x - prior))
            if miss @ np.linalg.solve(R, miss) <= 0.01**2:
                break
        P = P - K @ C @ P

        cos, sin = 0.1 * np.cos(x[2]), 0.1 * np.sin(x[2])
        A = np.array([[1, 0, -u[0] * sin], [0, 1, u[0] * cos], [0, 0, 1]])
        G = np.array([[cos, 0], [sin, 0], [0, 0.1]]) * [0.1, 0.05]
        x_next = cart_motion(x, u)
        P_next = A @ P @ A.T + np.diag([1e-4, 1e-4, 0]) + G @ G.T
        steps.append((x, P, A, x_next, P_next))
        x, P = x_next, P_next

    xs, Ps = [steps[-1][0]], [steps[-1][1]]
    for x, P, A, x_next, P_next in reversed(steps[:-1]):
        gain = P @ A.T @ np.linalg.inv(P_next)
        xs.append(x + gain @ (xs[-1] - x_next))
        Ps.append(P + gain @ (Ps[-1] - P_next) @ gain.T)
    return np.array(xs[::-1]), deviations(np.array(Ps[::-1]))


@pytest.mark.parametrize("iterations", [1, 20])
def test_it_is_the_textbooks_with_gaps_missing_outputs_and_own_sds(iterations):
    random = np.random.default_rng(0)
    _, ys, us = cart_log(120)
    ys[random.random(ys.shape) < 0.2] = np.nan
    sds = np.where(random.random(ys.shape) < 0.2, 0.3, np.nan)
    lost = range(50, 65)
    ys[lost] = np.nan
    us[lost] = us[49]
    model = cart(iterations=iterations)
    frame = frame_of(model, ys, us, a=sds[:, 0], b=sds[:, 1]).drop(lost)

    ours = replay(model, frame, smooth=True, sd={"range": "a", "bearing": "b"})
    x, sd = cart_smoother(ys, us, sds, iterations)
    np.testing.assert_allclose(model.wrapped(ours.smooth - x), 0, atol=1e-10)
    np.testing.assert_allclose(ours.smooth_sd, sd, atol=1e-10)
    assert abs(ours.smooth[:, 2]).max() <= np.pi < x[-1, 2]
