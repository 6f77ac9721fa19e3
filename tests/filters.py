"""Plants for the estimators' tests, and a Kalman filter written out to judge them by."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

import lobatto as lb

# The least-squares fit of the quadruple tank's PRBS record, with all initial levels estimated.
TANK_FIT = {"c13": 0.0570, "c24": 0.0534, "km": 3.538, "kb": -1.936}
TANK_SPLITS = {"gamma1": 0.632, "gamma2": 0.602}


@dataclass
class Linear:
    """ẋ = A·x + B·u + E·d and y = C·x + D·u + F·d, where d is to be estimated."""

    A: np.ndarray
    B: np.ndarray
    E: np.ndarray
    C: np.ndarray
    D: np.ndarray
    F: np.ndarray
    sigma: np.ndarray
    noise: np.ndarray
    spread: np.ndarray
    start: np.ndarray

    @staticmethod
    def random(seed, states=3, sensors=2, speed=1.0):
        random = np.random.default_rng(seed)
        a = random.normal(size=(states, states))
        a -= (np.linalg.eigvals(a).real.max() + random.uniform(-0.02, 0.3)) * np.eye(states)
        shapes = [states, states, (sensors, states), sensors, sensors]
        ranges = [(0.05, 0.5, sensors), (0.02, 0.3, states + 1), (0.3, 3, states + 1)]
        return Linear(
            speed * a,
            *(random.normal(size=shape) for shape in shapes),
            *(random.uniform(*each) for each in ranges),
            random.normal(size=states + 1),
        )

    @property
    def names(self):
        return [*(f"x{i}" for i in range(len(self.A))), "d"]

    def estimator(self, kind, *, disturbance="parameter", algebraic=False, **options):
        model = lb.Model("linear")
        u, d = model.input("u"), getattr(model, disturbance)("d", 0.0)
        x = [model.variable(name, 0.0) for name in self.names[:-1]]

        def row(of_x, of_u, of_d):
            return sum(a * each for a, each in zip(of_x, x, strict=True)) + of_u * u + of_d * d

        for each, *factors in zip(x, self.A, self.B, self.E, strict=True):
            rate = row(*factors)
            if algebraic:
                flow = model.variable(f"flow{len(model.values)}", 1.0)
                model.equation(3 * flow + lb.der(each) == 4 * rate)
                rate = flow
            model.equation(lb.der(each) == rate)
        for i, factors in enumerate(zip(self.C, self.D, self.F, strict=True)):
            if algebraic:
                model.equation(2 * model.variable(f"y{i}", 1.0) == 2 * row(*factors))
            else:
                model.output(f"y{i}", row(*factors))
        return kind(
            model,
            {f"y{i}": each for i, each in enumerate(self.sigma)},
            process_noise=dict(zip(self.names, self.noise, strict=True)),
            initial=dict(zip(self.names, self.start, strict=True)),
            initial_std=dict(zip(self.names, self.spread, strict=True)),
            estimate=["d"],
            **options,
        )

    def kalman(self, times, readings, inputs):
        """The mean and covariance at each time; ``inputs[k]`` acts up to ``times[k]``."""
        size = len(self.A)
        whole = np.zeros((size + 2, size + 2))
        whole[:size] = np.column_stack([self.A, self.E, self.B])
        mean, covariance, found = self.start, np.diag(self.spread**2), []
        for k, (y, u) in enumerate(zip(readings, inputs, strict=True)):
            if k:
                step = times[k] - times[k - 1]
                moved = expm(whole * step)[:-1]
                mean = moved @ np.append(mean, u)
                covariance = moved[:, :-1] @ covariance @ moved[:, :-1].T
                covariance += np.diag(self.noise**2) * step
            seen = ~np.isnan(y)
            c, r = np.column_stack([self.C, self.F])[seen], np.diag(self.sigma[seen] ** 2)
            gain = np.linalg.solve(c @ covariance @ c.T + r, c @ covariance).T
            mean = mean + gain @ (y[seen] - c @ mean - self.D[seen] * u)
            kept = np.eye(size + 1) - gain @ c
            covariance = kept @ covariance @ kept.T + gain @ r @ gain.T
            found.append((mean, covariance))
        return found

    def record(self, seed, count=14, gaps=0.25):
        """Uneven times, arbitrary readings with gaps, and inputs."""
        random = np.random.default_rng(seed + 1)
        readings = random.normal(size=(count, len(self.C)))
        readings[random.random(readings.shape) < gaps] = np.nan
        return 3 + np.cumsum(random.uniform(0.1, 1.5, count)), readings, random.normal(size=count)


def named(readings):
    return {f"y{i}": value for i, value in enumerate(readings)}


def mean_of(estimate):
    return np.array([*estimate.state.values(), *estimate.parameters.values()])


def mhe(window):
    """``lb.MHE`` with a window, to be called as ``lb.EKF`` is."""
    return lambda model, measured, **options: lb.MHE(model, measured, window, **options)


def tank_estimator(kind, **options):
    spreads = {"h1": 0.3, "h2": 0.3, "h3": 3, "h4": 3, "gamma1": 0.2, "gamma2": 0.2}
    return kind(
        lb.load("quadruple_tank"),
        {"h1": 0.1, "h2": 0.1},
        process_noise=0.01,
        initial_std=spreads,
        estimate=list(TANK_SPLITS),
        parameters=TANK_FIT,
        **options,
    )


def tank_sample(k):
    """The arguments of a step with made-up readings, the same in every process."""
    levels = {"h1": 12.5 + 0.3 * np.sin(k / 3), "h2": 12.8 + 0.2 * np.cos(k / 2)}
    return 10.0 * k + k % 3, levels, {"v1": 3 + (k // 4 % 2) / 2} if k % 4 == 0 else None


def batch_reactor():
    """2A → B in the gas phase, of which only the total pressure is measured."""
    model = lb.Model("batch reactor")
    a, b = model.variable("a", 3.0, bounds=(0, None)), model.variable("b", 1.0, bounds=(0, None))
    rate = model.parameter("k", 0.16) * a**2
    model.equation([lb.der(a) == -2 * rate, lb.der(b) == rate])
    model.output("pressure", a + b)
    return model
