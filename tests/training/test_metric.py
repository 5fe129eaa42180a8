import copy

import pytest
import torch
from torchmetrics import MetricCollection

import krelu_torch as kr
from krelu_torch._api.training import backlog
from tests.certification.test_certify import hard_task
from tests.support import by_hand, dense, spying

LABELS = torch.zeros(1).long()


def model_and_metrics():
    """Class 0 holds while x > 0."""
    model = by_hand(([[1], [0]], [0, 0]))
    pair = {name: kr.CertifiedAccuracy(model, eps) for name, eps in (("near", 0.1), ("far", 1))}
    return model, MetricCollection(pair)


def test_metrics_that_begin_alike_stay_apart_and_add_no_keys():
    _, metrics = model_and_metrics()
    for x in (5.0, 0.5):
        metrics.update(torch.tensor([[x]]), LABELS)
    assert metrics.compute() == {"near": 1, "far": 0.5}
    assert not metrics.state_dict() and not list(metrics.parameters())


def test_a_clone_watches_the_live_model_and_a_copy_its_own():
    model, metrics = model_and_metrics()
    clone, (_, copied) = metrics.clone(), copy.deepcopy((model, metrics))
    model[0].bias.data[1] = 100
    assert clone(torch.tensor([[5.0]]), LABELS)["near"] == 0
    assert copied(torch.tensor([[5.0]]), LABELS)["near"] == 1


def graded():
    """Images that IBP proves, that need a search, and that are broken."""
    model, x = dense(14, 12, 12, 3, gain=3), torch.rand(1, 14).repeat(12, 1)
    return kr.wrap(model, x), kr.Ball(x, torch.logspace(-2.5, -0.3, 12))


@pytest.mark.parametrize("method", ["ibp", "fastlin", "crown", "auto"])
def test_with_time_to_spare_a_budget_changes_nothing(method):
    net, ball = graded()
    report = kr.certify(net, ball, method=method, attack=method == "auto")
    for budget in (None, 100):
        metric = kr.CertifiedAccuracy(net, ball.eps, method, time_budget=budget)
        metric.update(ball.center)
        assert metric.compute() == metric.compute() == report.certified_accuracy
        assert metric.left_open == len(report.reasons)
    assert method != "auto" or {"ibp", "branch", "attack"} <= set(report.decided_by)


def test_the_budget_holds_and_the_cheap_steps_come_first(steady_clock):
    model, x = hard_task()
    metric = kr.CertifiedAccuracy(model, [1e-5, 0.2, 0.2], "auto", time_budget=2)
    for _ in range(2):
        began = backlog.time.monotonic()
        for _ in range(3):
            metric.update(x.repeat(3, 1))
        assert metric.compute() == 1 / 3 and metric.left_open == 6
        assert 2 <= backlog.time.monotonic() - began < 3
        metric.reset()
    metric.time_budget = 1e-9
    assert metric(x.repeat(3, 1)) == metric.compute() == 0 and metric.left_open == 3
    with pytest.raises(ValueError, match="time_budget"):
        metric.time_budget = -1


def test_images_of_earlier_weights_stay_open():
    net, ball = graded()
    metric = kr.CertifiedAccuracy(net, ball.eps, "auto", time_budget=100)
    cheap = metric(ball.center)
    net.model[-1].bias.data[net(ball.center)[0].argmax()] += 100
    assert metric.compute() == cheap < 1 and metric.left_open == round(12 * (1 - float(cheap)))


def test_a_short_budget_goes_to_the_pass_that_certifies(steady_clock):
    """Intervals prove nothing on this network, and CROWN nearly everything."""
    model, x = dense(50, *[100] * 5, 3, gain=2), torch.rand(3000, 50)
    net, found = kr.wrap(model, x[:1]), {}
    began = backlog.time.monotonic()
    report = kr.certify(net, x, eps=0.002, method="crown", attack=False)
    seconds = backlog.time.monotonic() - began
    assert report.decided_by.count("crown") > 2500
    with spying(backlog, "_decide") as turns:
        metric = kr.CertifiedAccuracy(net, 0.002, "auto", time_budget=seconds / 2)
        for batch in x.split(500):
            metric.update(batch)
        assert metric.compute() > report.certified_accuracy / 2
    for _, batch, step in (call.args for call in turns.call_args_list):
        found[step.method._label] = found.get(step.method._label, 0) + len(batch)
    assert 0 < found["ibp"] + found["crown-ibp"] < found["crown"] / 4


def test_where_intervals_certify_most_images_they_go_first():
    net, ball = graded()
    metric = kr.CertifiedAccuracy(net, 1e-4, "auto", time_budget=100)
    with spying(backlog, "_decide") as turns:
        for _ in range(3):
            metric.update(ball.center.repeat(3, 1))
    assert metric.compute() == 1
    assert {call.args[2].method._label for call in turns.call_args_list} == {"ibp"}
