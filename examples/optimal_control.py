"""Goddard's rocket: the thrust that reaches the greatest height on a given amount of fuel.

The model is dimensionless. Drag makes full thrust wasteful in the dense air low down, so the best
thrust is full, then throttled, then off. The time of the summit is found too.
"""

import numpy as np

import lobatto as lb

model = lb.Model("rocket")
height = model.variable("height", 1.0, bounds=(1, None))
speed = model.variable("speed", 0.0, bounds=(0, None))
mass = model.variable("mass", 1.0, bounds=(0.6, 1))
thrust = model.input("thrust", 1.75, bounds=(0, 3.5))

drag = 310 * speed**2 * lb.exp(-500 * (height - 1))
model.equation(lb.der(height) == speed)
model.equation(lb.der(speed) == (thrust - drag) / mass - 1 / height**2)
model.equation(lb.der(mass) == -2 * thrust)

best = lb.optimize(
    model, np.linspace(0, 0.2, 101), manipulated="thrust", final=-height, free_time=True
)
print(f"The summit is at height {-best.objective:.5f}, at time {best.final_time:.4f}.")
best.plot("rocket.png")
