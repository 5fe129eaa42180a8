"""The data is ours once it is read, and nothing in it is dropped or overruled in silence."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import krelu_torch as kr
from tests.support import Apply, by_hand, dense, no_warning

IMAGES, LABELS = torch.tensor([[0.25], [0.8], [0.3]]), torch.tensor([0, 0, 1])


def bump():
    """Class 1 only on a narrow bump at 0.3, which gradients do not lead to."""
    return by_hand(([[1], [-1]], [-0.3, 0.3]), ([[-1e4, -1e4]], [1]), ([[0], [1]], [0.5, 0]))


def refilled(pack):
    image, label = torch.empty(1, 1), torch.empty(1, dtype=torch.long)
    for own in zip(IMAGES, LABELS, strict=True):
        yield pack(image.copy_(own[0]), label.copy_(own[1]))


@pytest.mark.parametrize("to_file", [False, True])
@pytest.mark.parametrize(
    "pack",
    [lambda x, y: (x, y), lambda x, y: (x.numpy(), y.numpy()), lambda x, y: {"x": x, "y": y}],
)
def test_a_loader_that_refills_its_tensors(pack, to_file, tmp_path):
    out = tmp_path / "r" if to_file else None
    report = kr.certify(bump(), refilled(pack), eps=0.1, workers=1, timeout=60, out=out)
    assert report.status == ["falsified", "certified", "falsified"]
    assert report.decided_by[0] == "branch", "it has to wait while the next batch is read"
    assert [record["label"] for record in report.records()] == LABELS.tolist()
    assert abs(report.counterexamples[0] - 0.3) < 1e-4


def test_a_metric_keeps_its_own_copy_of_the_images_that_wait():
    metric = kr.CertifiedAccuracy(bump(), 0.1, "auto", time_budget=600)
    for batch in refilled(lambda x, y: (x, y)):
        metric.update(*batch)
    assert metric.counts[2] > 0 and metric.compute() == pytest.approx(1 / 3)


def test_a_region_keeps_what_it_was_given():
    x, eps, net = torch.zeros(2, 1), torch.tensor([1.0, 2]), kr.wrap(nn.Identity(), IMAGES)
    ball, box = kr.Ball(x, eps), kr.Box(x, eps[:, None])
    x += 0.5
    eps *= 3
    for region in (ball, box):
        torch.testing.assert_close(net.bounds(region).upper, torch.tensor([[1.0], [2]]))


def test_a_results_file_is_of_the_images_that_were_certified(tmp_path):
    """This loader gives other images each time that it is read."""

    class Shifting(TensorDataset):
        reads = 0

        def __getitem__(self, index):
            self.reads += 1
            return IMAGES[1 if self.reads > 1 else 0], LABELS[0]

    data, options = Shifting(IMAGES[:1]), {"eps": 0.1, "out": tmp_path / "r", "timeout": 60}
    assert kr.certify(bump(), DataLoader(data), **options).status == ["falsified"]
    assert kr.certify(bump(), IMAGES[:1], [0], **options).status == ["falsified"]


@pytest.mark.parametrize(
    ("batch", "named"),
    [
        ({"image": IMAGES, "class_id": LABELS}, "'class_id' could be the labels"),
        ({"image": IMAGES, "gt": LABELS.float()}, "'gt' could be"),
        ({"image": IMAGES, "fine_label": LABELS.tolist()}, "'fine_label' could be"),
        ({"image": IMAGES, "species": ["a", "b", "a"]}, "'species' could be"),
        ({"image": IMAGES, "onehot": torch.eye(2)[LABELS]}, "'onehot' could be"),
        ((IMAGES, LABELS, 1 - LABELS), "its entry 3 could be"),
    ],
)
def test_a_field_that_could_be_the_labels_is_named(batch, named):
    with pytest.warns(UserWarning, match=named):
        kr.certify(bump(), [batch], eps=0, method="ibp")


def test_fields_that_cannot_be_the_labels_are_not():
    Sample = namedtuple("Sample", "image index label")
    others = {"image_id": LABELS + 1, "path": np.array(list("abc")), "weight": IMAGES[:, 0]}
    for batch in (
        {"image": IMAGES, "label": LABELS, **others},
        (IMAGES, LABELS, torch.arange(3), list("abc"), LABELS),
        Sample(IMAGES, 1 - LABELS, LABELS),
    ):
        with no_warning():
            assert kr.certify(bump(), [batch], eps=0, method="ibp").clean_accuracy == 1
    with no_warning():
        kr.certify(bump(), [{"image": IMAGES, **others}], eps=0, method="ibp")


def test_labels_that_overrule_the_datas_own_are_named():
    data = TensorDataset(IMAGES, LABELS)
    with pytest.warns(UserWarning, match="labels of its own"):
        assert kr.certify(bump(), data, 1 - LABELS, eps=0).clean_accuracy == 0
    with no_warning():
        kr.certify(bump(), data, LABELS, eps=0)


def test_a_flat_eps_with_two_readings():
    model, rows = by_hand(([[0, 0, 0], [0, 0, 1]], [0.1, 0])), torch.zeros(3, 3)
    eps = torch.tensor([0, 0, 0.5])
    for call in (
        lambda: kr.Ball(rows, eps),
        lambda: kr.certify(model, rows, eps=eps),
        lambda: kr.certify(model, DataLoader(rows, 2), eps=eps),
        lambda: kr.certify(model, iter([rows]), eps=eps),
    ):
        with pytest.raises(ValueError, match=r"\[3, 1\] for the first, or \[1, 3\] for the second"):
            call()
    assert kr.certify(model, rows, eps=eps[:, None]).certified.tolist() == [True, True, False]
    assert not kr.certify(model, rows, eps=eps[None]).certified.any()
    for shape in ((3, 3, 4, 4), (3, 4, 4, 3)):
        with pytest.warns(UserWarning, match="one for each channel"):
            assert kr.Ball(torch.zeros(shape), eps).eps.shape == (3,)


def test_a_flat_eps_with_one_reading():
    model, rows = dense(3, 2), torch.rand(6, 3)
    with no_warning():
        kr.certify(model, DataLoader(rows, 3), eps=torch.rand(6), method="ibp")
        kr.certified_radius(model, rows[:3], tolerance=0.01)
        kr.Ball(rows[:3], [0.1] * 3), kr.Ball(rows[:3], [1, 2, 3], 2)
        kr.Ball(torch.zeros(4, 1, 4, 4), torch.rand(4))


def test_a_wide_feature_does_not_loosen_anothers_domain():
    net = kr.wrap(dense(2, 2), torch.zeros(1, 2), domain=(0, torch.tensor([1e7, 1])))
    with pytest.raises(ValueError, match=r"to 1.5 at the input \[1\], outside the domain \[0, 1\]"):
        kr.certify(net, torch.tensor([[5e6, 1.5]]), eps=0)


def table():
    random = np.random.default_rng(0)
    columns = {"age": np.arange(5), "debt": random.random(5), "owner": random.random(5) > 0.5}
    return pd.DataFrame(columns), pd.Series([0, 1, 0, 1, 0])


def test_a_data_frame_is_its_numbers():
    (frame, labels), model = table(), dense(3, 4, 2)
    net, options = kr.wrap(model, frame.iloc[:1]), {"eps": 0.1, "method": "crown"}
    expected = kr.certify(model, frame.to_numpy(float), labels.tolist(), **options).records()
    chunks = [(frame[:2], labels[:2]), (frame[2:], labels[2:])]
    for data in ((frame, labels), ((frame, labels.to_frame()),), (chunks,)):
        for own in (net, model):
            found = kr.certify(own, *data, **options).records()
            assert [r["status"] for r in found] == [r["status"] for r in expected]


def test_a_data_frames_faults_name_their_column():
    frame, labels = table()
    net, moved = kr.wrap(dense(3, 2), frame), frame[["debt", "age", "owner"]]
    for data in (moved, [(moved, labels)]):
        with pytest.raises(ValueError, match="'debt' stands where 'age' is expected"):
            kr.certify(net, data, eps=0.1)
    with pytest.raises(TypeError, match="column 'debt'"):
        kr.certify(net, frame.assign(debt="high"), eps=0.1)
    with pytest.raises(TypeError, match="text such as no"):
        kr.certify(net, frame, labels.map({0: "no", 1: "yes"}), eps=0.1)


def test_a_data_set_that_refills_one_tensor():
    class Refilling(torch.utils.data.Dataset):
        buffer = torch.zeros(1)

        def __len__(self):
            return 3

        def __getitem__(self, index):
            return {"image": self.buffer.copy_(IMAGES[index]), "label": LABELS[index]}

    expected = kr.certify(bump(), IMAGES, LABELS, eps=0.01, method="crown")
    found = kr.certify(bump(), Refilling(), eps=0.01, method="crown")
    assert found.status == expected.status and len(set(found.status)) > 1


@pytest.mark.parametrize("kind", ["subset", "batches", "distributed"])
def test_every_kind_of_shuffling_is_noticed(kind):
    data = torch.utils.data
    options = {
        "subset": {"sampler": data.SubsetRandomSampler(range(3))},
        "batches": {"batch_sampler": data.BatchSampler(data.RandomSampler(IMAGES), 2, False)},
        "distributed": {"sampler": data.DistributedSampler(IMAGES, 1, 0)},
    }[kind]
    with pytest.warns(UserWarning, match="shuffles, so the labels"):
        kr.certify(bump(), DataLoader(IMAGES, **options), LABELS, eps=0.01, method="ibp")
    with pytest.warns(UserWarning, match="shuffles, so eps"):
        kr.certify(bump(), DataLoader(IMAGES, **options), eps=[0.1, 0.2, 0.3], method="ibp")


def test_a_second_field_that_is_named_as_labels():
    batch = {"image": IMAGES, "label": LABELS, "true_label": 1 - LABELS}
    with pytest.warns(UserWarning, match="true_label"):
        kr.certify(bump(), batch, eps=0.01, method="ibp")


def test_names_of_columns_hold_wherever_they_are_given():
    frame, model = pd.DataFrame([[0.5, 0.25]], columns=["a", "b"], dtype="f"), dense(2, 2)
    swapped, net = frame[["b", "a"]], kr.wrap(model, frame)
    for call in (
        lambda: kr.certify(nn.DataParallel(net), swapped, eps=0.1),
        lambda: kr.certify(net, frame, eps=swapped),
        lambda: kr.certify(net, frame.to_numpy(), eps=swapped),
        lambda: net.bounds(kr.Ball(frame, swapped)),
        lambda: kr.wrap(model, frame, normalized=(0, swapped.iloc[0])),
        lambda: kr.wrap(model, frame, domain=(0, swapped.iloc[0])),
    ):
        with pytest.raises(ValueError, match="'b' stands where 'a'"):
            call()


def test_an_inner_head_outlasts_repacking():
    inner = kr.wrap(by_hand(([[1]], [0])), IMAGES, threshold=0.7)
    for pack in (lambda y: {"logits": y}, lambda y: (y,)):
        outer = Apply(lambda x, net, pack=pack: pack(net(x)), inner)
        assert kr.certify(outer, IMAGES, [0, 1, 0], eps=0.01).certified.all()
    two = Apply(lambda x, net: {"logits": net(x), "robust": -net(x)}, dense(1, 2))
    with pytest.warns(UserWarning, match="its own output"):
        kr.wrap(Apply(lambda x, net: dict(net(x)), kr.wrap(two, IMAGES, output="robust")), IMAGES)


@pytest.mark.parametrize(("normalized", "domain"), [(False, (-2, 2)), ((1, 2), (-3, 5))])
def test_an_inner_domain_is_converted_to_the_outer_units(normalized, domain):
    inner = kr.wrap(dense(1, 2), IMAGES, domain=(0, 1), normalized=(0.5, 0.25))
    lower, upper = kr.wrap(inner, IMAGES, normalized=normalized).domain
    assert 0 <= domain[0] - lower < 1e-13 and 0 <= upper - domain[1] < 1e-13


def test_mixing_that_noise_does_not_show():
    with pytest.raises(kr.UnsupportedModelError, match="mixes the images"):
        kr.wrap(Apply(lambda x, f: (h := f(x.log())) - h.mean(0), dense(20, 3)), torch.ones(1, 20))
    gated = kr.wrap(Apply(lambda x: x + (x.sum(0, keepdim=True) - 20).relu()), IMAGES)
    hooked = kr.wrap(dense(1, 2), IMAGES)
    hooked.register_forward_hook(lambda module, given, output: output - output.mean(0))
    for net in (gated, hooked):
        with pytest.raises(kr.UnsupportedModelError, match="mixes the images"):
            net.bounds(kr.Ball(20 * IMAGES, 0.1))


def test_deployed_does_not_cover_autocast():
    with torch.autocast("cpu"), pytest.warns(UserWarning, match="autocast"):
        kr.certify(bump(), IMAGES, eps=0.01, method="ibp", deployed=True)
