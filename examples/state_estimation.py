"""A reactor's concentration and a fouling cooler, estimated from a thermometer that misbehaves.

The log is simulated. The jacket's heat transfer falls by a third over the run, the thermometer
gives a wild reading now and then, and it is silent for an hour and a half.
"""

import numpy as np

import lobatto as lb

model = lb.load("cstr")
times = np.arange(0, 30, 0.1)
jacket = 295 + 10 * (times // 2.5 % 2)

cooling, rows, state = np.linspace(0.3, 0.2, len(times)), [], {}
for time, temperature, transfer in zip(times, jacket, cooling, strict=True):
    options = {"inputs": {"Tj": temperature}, "parameters": {"cooling": transfer}}
    run = lb.simulate(model, [time, time + 0.1], initial=state, **options).trajectory
    rows.append(run.iloc[0])
    state = run.iloc[-1].to_dict()

readings = np.array([row["T"] for row in rows]) + np.random.default_rng(0).normal(
    0, 0.1, len(times)
)
readings[40::55] += 5
readings[170:185] = np.nan

mhe = lb.MHE(
    model,
    measured={"T": 0.1},
    window=15,
    estimate=["cooling"],
    process_noise={"T": 0.02, "cooling": 0.01},
    initial={"CA": 8.0},
    initial_std={"CA": 0.5, "T": 0.5, "cooling": 0.05},
    loss=lb.L1(),
)
replay = mhe.replay({"time": times, "Tj": jacket, "T": readings})

spread = replay.std.iloc[-1]
print(
    f"cooling: {replay.parameters['cooling']:.3f} ± {spread['cooling']:.3f}; true {cooling[-1]:.3f}"
)
print(f"CA: {replay.state['CA']:.3f} ± {spread['CA']:.3f}; true {rows[-1]['CA']:.3f}")
replay.plot("estimates.png")
