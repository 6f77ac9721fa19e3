"""Ready-made reactors."""

from lobatto.models.expressions import der
from lobatto.models.functions import exp
from lobatto.models.model import Model


def cstr() -> Model:
    """A cooled, stirred tank with one exothermic reaction, in hours; values from Bøe (2023).

    With the jacket at 300 K it has three steady states, of which the middle one is unstable.
    It starts at the cold one.
    """
    model = Model("cstr")
    k0 = model.parameter("k0", 34930800.0, bounds=(0, None), unit="1/h")
    activation = model.parameter("E", 11843.0, bounds=(0, None), unit="kcal/kmol")
    heating = model.parameter("heating", 11.92, unit="K m³/kmol")
    cooling = model.parameter("cooling", 0.3, bounds=(0, None), unit="1/h")
    feed = model.parameter("CAf", 10.0, bounds=(0, None), unit="kmol/m³")
    feed_temperature = model.parameter("Tf", 298.15, bounds=(0, None), unit="K")
    jacket = model.input("Tj", 300.0, bounds=(0, None), unit="K")
    ca = model.variable("CA", 8.4548, bounds=(0, None), unit="kmol/m³")
    temperature = model.variable("T", 312.745, bounds=(1, None), unit="K")
    rate = k0 * exp(-activation / (1.98589 * temperature)) * ca
    model.equation(der(ca) == feed - ca - rate, name="mass")
    model.equation(
        der(temperature)
        == feed_temperature - temperature + heating * rate + cooling * (jacket - temperature),
        name="energy",
    )
    return model
