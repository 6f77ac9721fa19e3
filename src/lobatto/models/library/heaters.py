"""Ready-made heaters."""

from lobatto.models.delays import delay
from lobatto.models.expressions import der
from lobatto.models.model import Model


def air_heater() -> Model:
    """Air blown through a heated tube: a first-order lag with dead time; values from Bøe (2023)."""
    model = Model("air_heater")
    gain = model.parameter("K", 3.5, unit="°C/V")
    tau = model.parameter("tau", 23.0, bounds=(0, None), unit="s")
    dead_time = model.parameter("delay", 3.0, bounds=(0, None), unit="s")
    ambient = model.parameter("T_amb", 20.0, unit="°C")
    u = model.input("u", 0.0, bounds=(0, 5), unit="V")
    temperature = model.variable("T", 20.0, unit="°C")
    model.equation(
        tau * der(temperature) == ambient - temperature + gain * delay(u, dead_time), name="energy"
    )
    return model
