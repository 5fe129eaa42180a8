import copy

import torch
from torchmetrics import MetricCollection

import krelu_torch as kr
from tests.support import by_hand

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
