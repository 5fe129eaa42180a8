import copy
import itertools
import os
import subprocess
import sys
import textwrap

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import krelu_torch as kr
from krelu_torch._proof.crown import centred
from tests.support import PROPAGATION, box_points, dense, outputs_at, residual, spying


def normed():
    return nn.Sequential(
        nn.Linear(4, 6), nn.BatchNorm1d(6), nn.ReLU(), nn.Linear(6, 5), nn.ReLU(), nn.Linear(5, 3)
    )


X, Y = torch.rand(8, 4, generator=torch.Generator().manual_seed(1)), torch.arange(8) % 3


@pytest.mark.parametrize("method", PROPAGATION)
def test_gradients_with_batch_norm_in_training(method):
    net = kr.wrap(normed().double(), X)

    def loss(*parameters):
        return kr.certified_loss(
            net, X, Y, eps=0.05, method=method, clean_weight=0.2, ibp_weight=0.3
        )

    assert torch.autograd.gradcheck(loss, list(net.parameters()), fast_mode=True)


@pytest.mark.parametrize("method", PROPAGATION)
def test_the_loss_bounds_the_worst_cross_entropy(method):
    model = dense(4, 6, 3)
    net = kr.wrap(model, X)
    seen = F.cross_entropy(
        outputs_at(model, box_points(X - 0.1, X + 0.1)).permute(0, 2, 1),
        Y.expand(200, -1),
        reduction="none",
    )
    worst, clean = (
        kr.certified_loss(net, X, Y, eps=0.1, method=method),
        F.cross_entropy(model(X), Y),
    )
    assert worst >= seen.amax(0).mean() - 1e-6
    torch.testing.assert_close(kr.certified_loss(net, X, Y, eps=1e-9, method=method), clean)
    torch.testing.assert_close(
        kr.certified_loss(net, X, Y, eps=0.1, method=method, clean_weight=0.25),
        worst.lerp(clean, 0.25),
    )


def test_batch_norm_sees_the_clean_batch_once():
    model = normed()
    twin = copy.deepcopy(model)
    loss = kr.certified_loss(kr.wrap(model, X), X, Y, eps=1e-9, clean_weight=0.5, ibp_weight=0.5)
    torch.testing.assert_close(loss, F.cross_entropy(twin(X), Y))
    torch.testing.assert_close(model.state_dict(), twin.state_dict())


def test_what_cannot_be_trained_on_is_named():
    with pytest.raises(ValueError, match="crown-ibp"):
        kr.certified_loss(kr.wrap(normed(), X), X, Y, eps=0.1, method="milp")
    with pytest.raises(TypeError, match="wrap"):
        kr.certified_loss(normed(), X, Y, eps=0.1)


def test_the_metric_follows_the_weights_and_disturbs_nothing():
    model = nn.Sequential(normed(), nn.Dropout())
    model(X).sum().backward()
    metric, labels = kr.CertifiedAccuracy(kr.wrap(model, X), eps=0.05, method="alpha-crown"), 0 * Y
    state, gradients = (
        copy.deepcopy(model.state_dict()),
        [p.grad.clone() for p in model.parameters()],
    )
    stream = torch.get_rng_state()
    metric.update(X[:5], labels[:5])
    metric.update(X[5:], labels[5:])
    assert torch.equal(stream, torch.get_rng_state()) and all(m.training for m in model.modules())
    torch.testing.assert_close(model.state_dict(), state)
    torch.testing.assert_close([p.grad for p in model.parameters()], gradients)
    assert metric.compute() == kr.certify(model, X, labels, eps=0.05).certified_accuracy
    for shift, expected in ((50, 1), (-100, 0)):
        model[0][-1].bias.data[0] += shift
        metric.reset()
        assert metric(X, labels) == metric.compute() == expected


def test_the_schedule_is_smooth():
    values = [kr.EpsSchedule(0.3, warmup=10, ramp=200)(step) for step in range(230)]
    steps = [b - a for a, b in itertools.pairwise(values[:211])]
    assert values[10] == 0 < values[11] and values[210:] == [0.3] * 20
    assert all(-1e-12 <= b - a < 2e-4 for a, b in itertools.pairwise(steps))


def test_the_initialisation_keeps_intervals_from_growing():
    x = torch.rand(4, 200)
    widths = [
        b.upper - b.lower
        for b in kr.wrap(kr.ibp_init(dense(*[200] * 7)), x)
        .layer_bounds(kr.Ball(x, 1e-3), "ibp")
        .values()
    ]
    assert 0.5 < widths[-1].mean() / widths[0].mean() < 2


def test_training_raises_certified_accuracy_on_real_digits():
    from demo import digits

    images, labels = digits()
    net = kr.wrap(
        nn.Sequential(nn.Flatten(), dense(784, 64, 10, gain=1)), images[:1], domain=(0, 1)
    )
    optimiser, schedule = torch.optim.Adam(net.parameters(), 3e-3), kr.EpsSchedule(0.05, 20, 100)
    metric = kr.CertifiedAccuracy(net, eps=0.05, method="crown")
    before = metric(images[4000:], labels[4000:])
    for step, batch in enumerate(torch.randint(4000, (200, 64))):
        optimiser.zero_grad()
        kr.certified_loss(net, images[batch], labels[batch], eps=schedule(step)).backward()
        optimiser.step()
    assert before < 0.05 and metric(images[4000:], labels[4000:]) > 0.65


def test_two_processes(tmp_path):
    script = """
        import copy, os, sys, torch, torch.distributed as dist, krelu_torch as kr
        from torch import nn
        rank = int(sys.argv[1])
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 6), nn.ReLU(), nn.Linear(6, 3))
        x = torch.rand(10, 4)
        y = model(x).argmax(1)
        y[:3] = (y[:3] + 1) % 3
        alone = kr.wrap(copy.deepcopy(model), x)
        expected = kr.certify(alone, x, y, eps=0.01, method="crown").certified_accuracy
        kr.certified_loss(alone, x, y, eps=0.1).backward()
        dist.init_process_group("gloo", f"file://{sys.argv[2]}", rank=rank, world_size=2)
        net = nn.parallel.DistributedDataParallel(kr.wrap(model, x))
        for _ in range(2):
            net.zero_grad()
            kr.certified_loss(net, x[rank::2], y[rank::2], eps=0.1).backward()
            torch.testing.assert_close(*([p.grad for p in m.parameters()] for m in (net, alone)))
        # The loss is nearly linear in so small a box, so every attack ends in the same corner.
        for method in (kr.MtlIBP(0.5), kr.CcIBP(0.5), kr.Sabr(0.5)):
            for model, own in ((alone, slice(None)), (net, slice(rank, None, 2))):
                model.zero_grad()
                options = dict(eps=1e-4, method=method, l1_weight=0.1)
                kr.certified_loss(model, x[own], y[own], **options).backward()
            gradients = ([p.grad for p in m.parameters()] for m in (net, alone))
            torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)
        metric = kr.CertifiedAccuracy(net, eps=0.01, time_budget=100)
        metric.update(x.split(7)[rank], y.split(7)[rank])
        assert 0 < metric.compute() == metric.compute() == expected
        dist.barrier()
        # gloo's threads can abort a process while Python shuts down.
        os._exit(0)
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    loopback = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    ranks = [
        subprocess.Popen([*command, str(rank), str(tmp_path / "store")], env=loopback)
        for rank in (0, 1)
    ]
    try:
        assert [rank.wait(120) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()


@pytest.mark.filterwarnings("ignore")
def test_in_a_lightning_module(tmp_path):
    import lightning

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = kr.wrap(normed(), X)
            self.metric = kr.CertifiedAccuracy(self.net, eps=0.001, method="auto", time_budget=60)

        def training_step(self, batch):
            return kr.certified_loss(self.net, *batch, eps=0.001, method=kr.MtlIBP(0.5))

        def validation_step(self, batch):
            self.metric.update(*batch)
            self.log("certified", self.metric)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.05)

    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(X, Y), 8)
    task = Task()
    trainer = lightning.Trainer(
        max_epochs=40,
        check_val_every_n_epoch=40,
        accelerator="cpu",
        logger=False,
        default_root_dir=tmp_path,
        enable_progress_bar=False,
    )
    trainer.fit(task, loader, loader)
    assert trainer.callback_metrics["certified"] > 0.6
    loaded = Task.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    plain = normed()
    plain.load_state_dict(loaded.net.state_dict())
    torch.testing.assert_close(plain.state_dict(), dict(task.net.state_dict()))


@pytest.mark.parametrize("batch", [2, 200])
def test_the_ibp_loss_and_its_gradient_are_those_of_the_margins(batch):
    """The larger batch takes the kernel, and the margins come from the intervals' ends."""
    model, x = residual().double(), torch.rand(batch, 2, 6, 6).double()
    net, labels = kr.wrap(model, x[:1]), torch.zeros(batch, dtype=torch.long)
    with spying(centred, "_through_relu") as kernel:
        loss = kr.certified_loss(net, x, labels, eps=0.01, method="ibp")
    margins = net.margins(kr.Ball(x, 0.01), labels, "ibp")[:, 1:]
    expected = F.pad(-margins, (1, 0)).logsumexp(1).mean()
    found, wanted = (torch.autograd.grad(own, [*model.parameters()]) for own in (loss, expected))
    assert kernel.called
    torch.testing.assert_close((loss, found), (expected, wanted))
