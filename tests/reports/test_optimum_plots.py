import numpy as np
import pytest

import lobatto as lb


def test_near_limits_are_drawn_and_decided_signals_are_held(tmp_path):
    model = lb.Model("$a$")
    x, slack = model.variable("x", 0, bounds=(-100, None)), model.variable("slack", bounds=(0, 9))
    model.equation([lb.der(x) == model.input("u"), x - slack <= 0.25])
    best = lb.optimize(
        model,
        np.linspace(0, 1, 11),
        manipulated={"u": lb.MV(bounds=(None, 1))},
        integral=slack - 2 * x,
        constraints=2 * x <= 1,
    )
    figure = best.plot(tmp_path / "best.png")
    signals = [axes.get_lines()[0].get_drawstyle() for axes in figure.axes]
    limits = [[line.get_ydata()[0] for line in axes.get_lines()[1:]] for axes in figure.axes]
    assert signals == ["default", "steps-pre", "steps-post"]
    assert limits == [[0.5], [0], [1]]
    assert figure.get_suptitle().startswith(r"\$a\$: objective")
    assert len(best.plot(tmp_path / "u.png", signals=["u"]).axes) == 1


def test_a_static_optimum_is_drawn_as_bars(tmp_path):
    model = lb.Model()
    x = model.variable("x", [0, 0])
    figure = lb.optimize(model, final=(x - np.array([1, 2])) ** 2).plot(tmp_path / "best.png")
    assert [bar.get_width() for bar in figure.axes[0].patches] == pytest.approx([1, 2])
