"""Rate constants of A → B → C from two simulated batches, with gaps in the laboratory's samples.

The model is at the top level, so `lobatto simulate reaction_kinetics.py --time 10` reads it too.
"""

import numpy as np

import lobatto as lb

model = lb.Model("batch reactor")
k1, k2 = (model.parameter(name, 1.0, bounds=(0, None), unit="1/h") for name in ("k1", "k2"))
a, b = model.variable("A", 1.0, unit="mol/L"), model.variable("B", 0.0, unit="mol/L")
model.equation(lb.der(a) == -k1 * a)
model.equation(lb.der(b) == k1 * a - k2 * b)

if __name__ == "__main__":
    random, batches = np.random.default_rng(0), []
    time = [0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10]
    for charge in (0.8, 1.5):
        run = lb.simulate(model, time, initial={"A": charge}, parameters={"k1": 0.9, "k2": 0.25})
        samples = run.trajectory + random.normal(0, 0.01, (len(time), 2))
        samples.loc[time[1::2], "A"] = np.nan
        batches.append(samples)

    # Each batch's charge is unknown too.
    fit = lb.fit(model, batches, ["k1", "k2", "A"])
    print(fit.parameters)
    fit.plot("reaction_kinetics.png")
