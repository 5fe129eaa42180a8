"""The attack finds the row that falls furthest, which need not be the least one at the centre."""

from contextlib import suppress

import torch

import krelu_torch as kr
from krelu_torch._base.errors import OutOfTimeError
from krelu_torch._proof.objectives import Objective
from krelu_torch._solve import attacks
from tests.support import by_hand, dense, query_of, spying


def posed(model, x, eps):
    margins = Objective.margins(torch.zeros(1, dtype=torch.long), model(x).shape[1], x)
    query = query_of(kr.wrap(model, x), kr.Ball(x, eps), margins)
    query.goal = 0.0
    query.offer(x[:, None])
    return query


def with_margins(*rows):
    """Class 0's margins are each a constant less some weights times the inputs."""
    weights = [[0.0] * len(rows[0][1]), *(own for _, own in rows)]
    return by_hand((weights, [0.0, *(-constant for constant, _ in rows)]))


@torch.no_grad()
def test_the_short_attack_follows_a_row_that_is_not_the_least():
    """The least row reads only the first input, and stays above 0.9."""
    query = posed(with_margins((1, [0.1, 0]), (1.5, [0, 2])), torch.zeros(1, 2), 1)
    attacks.short_attack(query)
    assert query.refuted.all() and query.upper[0, 1] < 0 < query.upper[0, 0]


@torch.no_grad()
def test_the_longer_attack_screens_many_rows_and_goes_on_with_few():
    steep = (9, [0, 8.5])
    model = with_margins(*((1 + n, [0.1, 0]) for n in range(7)), steep)
    query = posed(model, torch.zeros(1, 2), 1)
    with spying(attacks, "descend") as descents:
        attacks.long_attack(query, 2)
    shapes = [(*call.args[3].shape[:2], len(call.args[4])) for call in descents.call_args_list]
    assert shapes == [(8, 1, 5), (3, 2, 20), (1, 4, 30)]
    assert sum(rows * starts * steps for rows, starts, steps in shapes) == (
        attacks.long_attack_points(8, 2)
    )
    assert descents.call_args.args[2].index[0, 0].tolist() == [0, 8]
    torch.testing.assert_close(query.upper.min(), torch.tensor(0.5))


@torch.no_grad()
def test_with_little_time_every_row_still_gets_a_step(steady_clock):
    query = posed(dense(300, 300, 8), torch.rand(1, 300), 1e-4)
    query.upper = query.upper.abs() + 1e3
    step = attacks.attack_work(query, rows=10, starts=0, steps=0)
    query.budget = query.budget.within(2.5 * step)
    with spying(attacks, "attack") as stages, suppress(OutOfTimeError):
        attacks.long_attack(query, 2)
    assert stages.call_args_list[0].kwargs["steps"] == 1 and (query.upper < 1e3).all()
