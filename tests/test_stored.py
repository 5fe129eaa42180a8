"""What users saved with ``torch.save`` under a release still opens: its classes have not moved."""

from pathlib import Path

import torch

import krelu_torch as kr
from tests.support import assert_contains


def test_objects_saved_by_0_1_0():
    stored = torch.load(Path(__file__).with_name("stored_0.1.0.pt"), weights_only=False)
    ball, bounds = stored["ball"], stored["bounds"]
    assert (bounds.lower < bounds.upper).all()
    for net in (stored["net"], stored["onnx"]):
        assert_contains(bounds, net(ball.center)[None])
        torch.testing.assert_close(net.bounds(ball), kr.wrap(net, ball.center).bounds(ball))
        net.load_state_dict(net.state_dict())
    assert stored["methods"] == [kr.KReLU(k=2), kr.Branch(3), kr.Crown()]
    assert stored["report"].status == kr.certify(stored["net"], ball.center, eps=0.1).status
    assert stored["metric"](ball.center, None) == stored["report"].certified_accuracy
