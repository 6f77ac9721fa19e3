"""Bring an exothermic reactor from its cold steady state to the unstable one, and hold it there."""

import numpy as np

import lobatto as lb

model = lb.load("cstr")
middle = lb.steady_state(model, guess={"CA": 6, "T": 335}).values
print("Growth rate, 1/h:", np.linalg.eigvals(lb.linearize(model, state=middle).A).real.max())

mpc = lb.MPC(
    model,
    np.arange(21) * 0.25,
    {"Tj": lb.MV(bounds=(270, 340), max_move=10, move_cost=lb.Squared(0.01))},
    {"T": lb.Setpoint(middle["T"], tau=1)},
    constraints=[model["T"] <= 345],
)
loop = lb.closed_loop(model, mpc, np.arange(81) * 0.25)
last = loop.trajectory.iloc[-1]
print(last)
np.testing.assert_allclose(last[["CA", "T", "Tj"]], [middle["CA"], middle["T"], 300], atol=0.01)
loop.plot("reactor.png")
