"""A results file is refused for a model that differs in any constant, and resumes for the same."""

import json
import shutil

import numpy as np
import pytest
import torch
from torch import nn

import krelu_torch as kr
from tests.stored import examples
from tests.support import Apply, dense, no_warning
from tests.test_stored import RELEASE

X = torch.tensor([[0.9, 0.1, 0.85]])


def over_a_constant(x, n):
    """No call on the input has the constant among its arguments."""
    y = torch.full((len(x), 2), n / 4, dtype=x.dtype)
    y[:, :1].copy_(x[:, :1])
    return y


@pytest.mark.parametrize(
    "function",
    [
        lambda x, n: x[:, np.array([0, n])],
        lambda x, n: x[:, range(0, n + 1, n)],
        lambda x, n: x[:, np.arange(3) != n],
        lambda x, n: x + (n * 1e-60),
        over_a_constant,
    ],
)
def test_no_constant_escapes(function, tmp_path):
    def run(n):
        return kr.certify(Apply(lambda x: function(x, n)), X, [0], eps=0.1, out=tmp_path / "r")

    assert run(1).records() == run(1).records()
    with pytest.raises(ValueError, match="another model"):
        run(2)


def test_the_same_model_resumes_in_another_dtype_and_wrapper(tmp_path):
    model, out = nn.Sequential(nn.BatchNorm1d(3), dense(3, 4, 2)).eval(), tmp_path / "r"
    model[0].running_var.uniform_(0.5, 2)
    first = kr.certify(model, X, eps=0.01, out=out).records()
    for same in (nn.DataParallel(model), model.double()):
        assert kr.certify(same, X, eps=0.01, out=out).records() == first


def test_a_domain_along_another_axis_is_another(tmp_path):
    model, x, top = nn.Flatten(), torch.rand(1, 2, 2) / 2, torch.tensor([0.5, 1])
    kr.certify(kr.wrap(model, x, domain=(0, top[None])), x, eps=1, out=tmp_path / "r")
    with pytest.raises(ValueError, match="another domain"):
        kr.certify(kr.wrap(model, x, domain=(0, top[:, None])), x, eps=1, out=tmp_path / "r")


def test_a_file_of_version_2_that_left_a_constant_out(tmp_path):
    out = shutil.copy(RELEASE / "array.jsonl", tmp_path)
    with pytest.raises(ValueError, match="another model"):
        kr.certify(**examples.run_with_an_array((0, 2)), out=out)
    with pytest.warns(UserWarning, match="did not record constants"):
        assert kr.certify(**examples.run_with_an_array(), out=out).certified.all()


def test_the_digest_of_version_3_does_not_move(tmp_path):
    """If this fails, files of this version no longer resume. Raise the version to mend that."""
    x, model = torch.zeros(1, 2, 4, 4), examples.EveryLayer().eval()
    for parameter in model.parameters():
        parameter.data = torch.arange(parameter.numel()).reshape(parameter.shape) % 7 / 8 - 0.25
    with no_warning():
        kr.certify(kr.wrap(model, x, output="scores"), x, eps=0, method="ibp", out=tmp_path / "r")
    header = json.loads((tmp_path / "r").read_text().splitlines()[0])
    assert (header["version"], header["graph"][:16]) == (3, "00386742a32aff82")
