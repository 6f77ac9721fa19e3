"""The control problems of the MPC benchmarks. Each plant's rates are written once, for any
algebra."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

import lobatto as lb


@dataclass(frozen=True)
class Case:
    """Minimise Σ weight·(x[i] − target)² + move_weight·Σ Δu², with the inputs within their
    bounds."""

    name: str
    rates: Callable  # (x, u, a module with sqrt and exp) -> a list
    x0: tuple
    u0: tuple
    bounds: tuple
    targets: dict  # the state's index: (target, weight)
    move_weight: float
    sample: float
    intervals: int
    least_state: float

    def advance(self, x, u):
        """The plant after one sample, integrated accurately."""
        rates = lambda t, x: self.rates(x, u, np)  # noqa: E731
        return solve_ivp(rates, (0, self.sample), x, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]

    def miss(self, x):
        return sum(weight * (x[i] - target) ** 2 for i, (target, weight) in self.targets.items())

    def model(self):
        model = lb.Model(self.name)
        x = [
            model.variable(f"x{i}", v, bounds=(self.least_state, None))
            for i, v in enumerate(self.x0)
        ]
        u = [model.input(f"u{i}", value) for i, value in enumerate(self.u0)]
        model.equation(
            [lb.der(each) == rate for each, rate in zip(x, self.rates(x, u, lb), strict=True)]
        )
        return model


def tank_rates(h, v, algebra):
    """The quadruple tank, with the squared-error fit of Hedengren et al. (2014)."""
    g1, g2, c13, c24, km, kb = 0.584603, 0.548129, 0.063045, 0.058218, 3.444075, -0.809711
    o = [c * algebra.sqrt(2 * 981 * h[i]) for i, c in enumerate((c13, c24, c13, c24))]
    qa, qb = km * v[0] + kb, km * v[1] + kb
    return [
        (g1 * qa + o[2] - o[0]) / 28,
        (g2 * qb + o[3] - o[1]) / 32,
        ((1 - g2) * qb - o[2]) / 28,
        ((1 - g1) * qa - o[3]) / 32,
    ]


def reactor_rates(x, u, algebra):
    """The ready-made ``cstr``."""
    rate = 34930800 * algebra.exp(-11843 / (1.98589 * x[1])) * x[0]
    return [10 - x[0] - rate, 298.15 - x[1] + 11.92 * rate + 0.3 * (u[0] - x[1])]


def column_rates(x, u, algebra):
    """A binary column: a condenser, 30 trays and a reboiler, with constant molar flows, a relative
    volatility of 1.6 and a liquid feed on the 16th tray. The inputs are reflux and boil-up."""
    reflux, vapour, feed = u[0], u[1], 0.4
    y = [1.6 * x[i] / (1 + 0.6 * x[i]) for i in range(32)]
    liquid = [reflux + feed * (i >= 16) for i in range(31)]
    trays = [
        liquid[i - 1] * x[i - 1]
        - liquid[i] * x[i]
        + vapour * (y[i + 1] - y[i])
        + 0.5 * feed * (i == 16)
        for i in range(1, 31)
    ]
    bottom = liquid[30] * x[30] - (liquid[30] - vapour) * x[31] - vapour * y[31]
    return [vapour * (y[1] - x[0]) / 0.5, *(each / 0.25 for each in trays), bottom]


def _settled_column():
    rates = lambda t, x: column_rates(x, (0.6, 0.8), np)  # noqa: E731
    return tuple(
        solve_ivp(rates, (0, 5000), np.full(32, 0.5), "LSODA", rtol=1e-10).y[:, -1].tolist()
    )


TANKS = Case(
    "tanks",
    tank_rates,
    (12.5, 12.7, 2.4, 2.4),
    (3.0, 3.0),
    (1, 6),
    {0: (10, 1), 1: (15, 1)},
    0.5,
    5.0,
    30,
    1e-5,
)
REACTOR = Case(
    "reactor",
    reactor_rates,
    (8.4548, 312.745),
    (300.0,),
    (270, 340),
    {1: (337.063, 1)},
    0.1,
    0.25,
    20,
    0.0,
)
COLUMN = Case(
    "column",
    column_rates,
    _settled_column(),
    (0.6, 0.8),
    (0.4, 1.5),
    {0: (0.97, 1e3), 31: (0.04, 1e3)},
    5.0,
    2.0,
    20,
    0.0,
)
