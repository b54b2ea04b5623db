"""The schedules and the quadrature of their flow, against SciPy's integration."""

import itertools

import numpy as np
import pytest
from scipy import integrate

from sionna_odemmse import ExponentialSchedule, InverseSchedule, Schedule
from sionna_odemmse.schedules import checked, final_excess, quadrature

each_schedule = pytest.mark.parametrize(
    "schedule", [InverseSchedule(), InverseSchedule(0.5, 0.1), ExponentialSchedule(30, 8)], ids=str
)


def integral(function, length):
    """From 0, in pieces that resolve what happens near either end."""
    edges = length * np.geomspace(1e-12, 0.5, 13)
    pieces = itertools.pairwise([0, *edges, *(length - edges[-2:5:-1]), length])
    return sum(integrate.quad(function, *x, epsabs=1e-16, epsrel=1e-11)[0] for x in pieces)


class Constant(Schedule):
    def __init__(self, level):
        self.own = level

    def excess(self, t):
        return np.full_like(t, self.own)

    def integral(self, t):
        return self.own * t


def test_eta_is_the_papers():
    assert InverseSchedule(2, 0.5).eta([0, 1], 0.1) == pytest.approx([2.1, 0.5])
    assert ExponentialSchedule(3, 2).eta([0, 1], 0.1) == pytest.approx([3.1, 3 / np.e**2 + 0.1])


@each_schedule
def test_xi_is_the_integral_of_eta(schedule):
    expected = [integral(lambda u: schedule.eta(u, 0.1), t) for t in (1e-3, 2.0)]
    np.testing.assert_allclose(checked(schedule).xi([1e-3, 2.0], 0.1), expected, 1e-10)


@each_schedule
def test_it_fades_and_is_rebuilt_from_its_config(schedule):
    assert final_excess(schedule) == pytest.approx(0, abs=1e-90)
    assert type(schedule).from_config(schedule.get_config()) == schedule


def test_a_users_schedule_may_stay_but_must_be_positive_and_name_its_arguments():
    assert (final_excess(checked(Constant(0.7))), final_excess(None)) == (0.7, 0)
    with pytest.raises(ValueError, match=r"Constant.excess\(t\) must return a finite, non-neg"):
        checked(Constant(-1.0))
    with pytest.raises(TypeError, match=r"store its arguments \['level'\]"):
        Constant(0.7).get_config()


@each_schedule
@pytest.mark.parametrize(("start", "rate"), [(0, 0.0), (0, 3.0), (0.5, 1e4)])
def test_the_rule_integrates_what_the_flow_remembers(schedule, start, rate):
    def forgotten(lag):
        return schedule.integral(2.0) - schedule.integral(2.0 - lag)

    rule = quadrature.rule(schedule, start, 2.0)
    expected = integral(lambda lag: np.exp(-rate * lag - forgotten(lag)), 2.0 - start)
    assert rule.weight @ np.exp(-rate * rule.lag - rule.decay) == pytest.approx(expected, rel=1e-9)
    assert rule.total == pytest.approx(forgotten(2.0 - start))


def test_the_table_of_polynomials_is_the_sum_that_it_stands_for():
    lag, weight, decay, _ = quadrature.rule(ExponentialSchedule(3, 2), 0, 1)
    table = quadrature.as_polynomials(lag, weight, decay)
    for z in (-600, -3, -1e-3, 0, 0.7, 50, 1e12):
        piece, place = divmod(np.sign(z) * np.log1p(abs(z)) / quadrature.PIECE_WIDTH, 1)
        found = np.polyval(table[int(piece) + quadrature.GROWING_PIECES, ::-1], 2 * place - 1)
        expected = (1 + abs(z)) * weight @ np.exp(min(z, 0) - z * lag - decay)
        assert found == pytest.approx(expected, rel=1e-12)
