"""Fit the quadruple tank to a simulated PRBS test in which one sensor drifts for a while.

The drift pulls the squared fit away from the true parameters; the l1 fit all but ignores it.
"""

import numpy as np
import pandas as pd

import lobatto as lb

model = lb.load("quadruple_tank")
true = {"gamma1": 0.6, "gamma2": 0.55, "c13": 0.063, "c24": 0.058, "km": 3.4, "kb": -0.8}

time = np.arange(0, 3601, 10.0)
pumps = lb.prbs(time, {"v1": (2.4, 3.6), "v2": (2.4, 3.6)}, dwell=120, seed=0)
data = lb.simulate(model, time, inputs=pumps, parameters=true).trajectory.drop(columns=["h3", "h4"])
data[["h1", "h2"]] += np.random.default_rng(0).normal(0, 0.05, (len(time), 2))
data["h1"] += np.where((time > 1200) & (time < 1700), 0.01 * (time - 1200), 0)

squared = lb.fit(model, data, list(true))
robust = lb.fit(model, data, list(true), loss=lb.L1())

print(pd.DataFrame({"true": true, "squared": squared.parameters, "l1": robust.parameters}))
robust.plot("quadruple_tank_fit.png")
