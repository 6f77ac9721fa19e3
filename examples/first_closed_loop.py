"""Steer two levels of the quadruple tank into their bands."""

import numpy as np

import lobatto as lb

model = lb.load("quadruple_tank").copy({"gamma1": 0.6, "gamma2": 0.55, "km": 3.4})
pump = lb.MV(bounds=(1, 6), max_move=1, move_cost=lb.L1(1))
mpc = lb.MPC(
    model,
    horizon=np.arange(0, 151, 5),
    manipulated={"v1": pump, "v2": pump},
    controlled={"h1": lb.Band(9.9, 10.1, tau=20, weight=20), "h2": lb.Setpoint(15, tau=20)},
)
loop = lb.closed_loop(model, mpc, np.arange(0, 301, 5))
print(loop.trajectory.iloc[-1])
loop.plot("loop.png")
