"""Small models that several test modules share."""

import numpy as np

import lobatto as lb

TANK_PARAMETERS = ["gamma1", "gamma2", "c13", "c24", "km", "kb"]
# Hedengren et al. (2014), table 4: the squared-error fit of the quadruple tank.
PUBLISHED_SQUARED = dict(
    zip(TANK_PARAMETERS, [0.584603, 0.548129, 0.063045, 0.058218, 3.444075, -0.809711], strict=True)
)


def lag(gain=2.0, tau=5.0, start=0.0):
    """tau·ẋ = gain·u − x."""
    model = lb.Model("lag")
    gain, tau = model.parameter("gain", gain), model.parameter("tau", tau, bounds=(1e-3, None))
    u, x = model.input("u", 0.0), model.variable("x", start)
    model.equation(tau * lb.der(x) == gain * u - x)
    return model


def pendulum(index):
    """The pendulum in Cartesian coordinates, with a poor guess for the rod's force."""
    model = lb.Model(f"pendulum of index {index}")
    g = model.parameter("g", 9.81)
    x, y, vx, vy = (model.variable(*each) for each in [("x", 0), ("y", -1), ("vx", 1), ("vy", 0)])
    force = (vx**2 + vy**2 - g * y) / (x**2 + y**2)
    lam = model.variable("lam", -3.0) if index else model.output("lam", force)
    model.equation([lb.der(x) == vx, lb.der(y) == vy])
    model.equation([lb.der(vx) == -lam * x, lb.der(vy) == -lam * y - g])
    if index:
        model.equation([lam == force, x * vx + y * vy == 0, x**2 + y**2 == 1][index - 1])
    return model


def fitted_tanks():
    return lb.load("quadruple_tank").copy(PUBLISHED_SQUARED)


def lag_controller(mv=None, target=None, horizon=None, model=None, **options):
    """A controller of ``lag``, by default towards x = 1."""
    horizon = range(9) if horizon is None else horizon
    mv = mv or lb.MV(bounds=(-5, 5), move_cost=lb.Squared(0.1))
    options.setdefault("method", lb.Collocation(4, "radau"))
    return lb.MPC(model or lag(), horizon, {"u": mv}, {"x": target or lb.Setpoint(1)}, **options)


def delayed_lag(dead, pade=None):
    """4·ẋ = 2·u(t − dead) − x, from 0."""
    model = lb.Model("delayed lag")
    gain, tau = model.parameter("gain", 2.0), model.parameter("tau", 4.0, bounds=(0.01, None))
    u, x = model.input("u", 0.0), model.variable("x", 0.0)
    late = lb.delay(u, model.parameter("dead", dead), pade=pade)
    model.equation(tau * lb.der(x) == gain * late - x)
    return model


def delayed_response(times, steps, values, dead, before):
    """The closed form of ``delayed_lag``, for an input that takes ``values`` at ``steps``."""
    times = np.asarray(times, dtype=float)
    since = np.maximum(times[:, None] - np.asarray(steps) - dead, 0)
    changes = np.diff(values, prepend=before)
    return 2 * (before * (1 - np.exp(-times / 4)) + (1 - np.exp(-since / 4)) @ changes)
