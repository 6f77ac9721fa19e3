"""Ready-made mechanical systems."""

from lobatto.models.expressions import der
from lobatto.models.model import Model


def pendulum() -> Model:
    """A mass on a rod, as a DAE of index 3. It starts at the bottom, at 1 m/s.

    ``lam`` is the rod's force per unit of its length.
    """
    model = Model("pendulum")
    m = model.parameter("m", 1.0, bounds=(0, None), unit="kg")
    g = model.parameter("g", 9.81, unit="m/s²")
    length = model.parameter("length", 1.0, bounds=(0, None), unit="m")
    x, y = model.variable("x", 0.0, unit="m"), model.variable("y", -1.0, unit="m")
    vx, vy = model.variable("vx", 1.0, unit="m/s"), model.variable("vy", 0.0, unit="m/s")
    lam = model.variable("lam", 0.0, unit="N/m")
    model.equation([der(x) == vx, der(y) == vy], name="velocity")
    model.equation([m * der(vx) == -lam * x, m * der(vy) == -lam * y - m * g], name="momentum")
    model.equation(x**2 + y**2 == length**2, name="rod")
    return model
