"""Ready-made models. Each is an ordinary model, built anew by the function of its name."""

from collections.abc import Callable

from lobatto.models.library.heaters import air_heater
from lobatto.models.library.mechanics import pendulum
from lobatto.models.library.reactors import cstr
from lobatto.models.library.tanks import quadruple_tank, three_tanks, two_tanks
from lobatto.models.model import Model

READY_MADE: dict[str, Callable[[], Model]] = {
    build.__name__: build
    for build in (air_heater, cstr, pendulum, quadruple_tank, three_tanks, two_tanks)
}
