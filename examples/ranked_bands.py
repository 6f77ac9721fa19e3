"""Three bands on one temperature that cannot all be met: the weightiest always wins.

Economics wants it hot. The environmental permit allows less, from t = 30 to 90. Safety allows less
still, from t = 60 to 120. Each weight is more than those below it together, so an l1 cost is never
traded: the temperature lies exactly on the edge of the highest rank in force.
"""

import numpy as np

import lobatto as lb

model = lb.Model("furnace")
fuel = model.input("fuel", 5.0, bounds=(0, 20))
temperature = model.variable("T", 350.0, unit="K")
model.equation(4 * lb.der(temperature) == 300 + 10 * fuel - temperature)

safety = lb.Band(high={0: 420, 60: 360, 120: 420}, weight=1000)
environment = lb.Band(375, {0: 410, 30: 380, 90: 410}, weight=50)
economics = lb.Band(400, 405, weight=1)
mpc = lb.MPC(
    model,
    np.arange(16.0),
    {"fuel": lb.MV(move_cost=lb.L1(0.1))},
    {"T": [safety, environment, economics]},
)
loop = lb.closed_loop(model, mpc, np.arange(151.0))
reached = loop.trajectory["T"][[20.0, 45.0, 75.0, 105.0, 140.0]]
print(reached)
np.testing.assert_allclose(reached[[45.0, 75.0, 105.0]], [380, 360, 360], atol=0.01)
assert reached[[20.0, 140.0]].between(399.99, 405.01).all()
loop.plot("ranked_bands.png")
