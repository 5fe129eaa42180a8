"""Certified accuracy as a running metric."""

from __future__ import annotations

import copy
import math
import uuid
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor, nn
from torchmetrics import Metric

from krelu_torch._base.arguments import as_eps, as_norm, check_positive
from krelu_torch._base.callers import entry_point
from krelu_torch._model.perturbations.arguments import as_perturbation
from krelu_torch._model.perturbations.base import Perturbation
from krelu_torch._solve.methods import Method, Propagating, as_method

from ..certification.certify import certify_data, input_shape
from ..certification.data import Data
from ..certification.settings import Settings
from ..properties.base import Property
from ..properties.functions import as_property
from .backlog import Backlog, Counts


class CertifiedAccuracy(Metric):
    """The share of images that are certified, as a ``torchmetrics.Metric``.

    It reads the live weights, and leaves the model's mode, gradients and statistics, and the random
    number stream, as they were. It refers to ``net`` without owning it, so it adds nothing to a
    checkpoint. ``timeout`` is seconds for one image. ``ensure`` and ``perturbation`` are as in
    ``certify``. The default ``method`` is CROWN, and under a perturbation ``"auto"``.
    Other ``options`` go to ``Metric``.

    ``time_budget`` is seconds for all images between two resets, and may be set anew at any time.
    With one, ``update`` gives each image one pass, and ``compute`` spends the rest on the images
    that are left open. The time goes to the steps that certify most for each second. The
    result is a lower bound. After ``compute``, ``left_open`` is the number of images that were
    neither certified nor found to be mislabelled somewhere.
    """

    higher_is_better, is_differentiable, full_state_update = True, False, False
    plot_lower_bound, plot_upper_bound = 0.0, 1.0
    net: nn.Module
    #: The images that are certified, all of them, and those that are open.
    counts: Tensor
    # A metric that was stored before it had these falls back on them.
    ensure: Property | None = None
    perturbation: Perturbation | None = None

    def __init__(
        self,
        net: nn.Module,
        eps: Any = None,
        method: str | Method | None = None,
        *,
        norm: float | str = "inf",
        timeout: float = 10.0,
        time_budget: float | None = None,
        ensure: Any = None,
        perturbation: Any = None,
        **options: Any,
    ) -> None:
        # With a cache, a process that had no update would skip the others' exchange.
        super().__init__(**{"dist_sync_fn": _gathered, "compute_with_cache": False, **options})
        self.ensure, self.perturbation = as_property(ensure), as_perturbation(perturbation)
        if (eps is None) == (perturbation is None) or (eps is None and as_norm(norm) < math.inf):
            raise TypeError("pass either eps, with its norm, or a perturbation")
        as_eps(0 if eps is None else eps)
        check_positive(timeout, "timeout")
        self.net, self.eps, self.timeout = net, eps, timeout
        if method is None:
            method = "crown" if perturbation is None else "auto"
        self.method, self.norm = as_method(method), as_norm(norm)
        self.time_budget, self.left_open, self._backlog = time_budget, 0, Backlog()
        # A MetricCollection updates only one of the metrics whose first states are equal.
        self.add_state("identity", torch.tensor(list(uuid.uuid4().bytes)), "max")
        self.add_state("counts", torch.zeros(3, dtype=torch.long), "sum")

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "time_budget" and value is not None:
            check_positive(value, name)
        if name == "net":
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)

    @entry_point
    def update(self, images: Any, labels: Any = None) -> None:
        norm, shape = self.norm if self.perturbation is None else None, input_shape(self.net)
        data = Data(images, labels, self.eps, norm, shape, 0, self.ensure, self.perturbation)
        if self.time_budget is not None:
            return self._add(self._backlog.begin(self.net, data, self._settings, self.time_budget))
        report = certify_data(self.net, data, self._settings, False, None, None)
        return self._add(Counts(int(report.certified.sum()), len(report), len(report.reasons)))

    @property
    def _settings(self) -> Settings:
        # An attack certifies nothing, but it spares a costly method the hopeless images.
        attack = not isinstance(self.method, Propagating)
        # Starting workers could take all of a budget.
        alone = self.time_budget or (distributed.is_available() and distributed.is_initialized())
        limits = self.timeout, attack, 1 if alone else None
        return Settings.of(self.norm, self.method, *limits, False, self.ensure, self.perturbation)

    def _add(self, counts: Counts) -> None:
        self.counts = self.counts + self.counts.new_tensor(counts)

    @entry_point
    def sync(self, *args: Any, **options: Any) -> None:
        """``compute`` begins here, and the backlog has to be done before the exchange."""
        self._add(self._backlog.finish(self.net, self._settings, self.time_budget or math.inf))
        super().sync(*args, **options)

    def reset(self) -> None:
        self._backlog = Backlog()
        super().reset()

    def forward(self, images: Any, labels: Any = None) -> Tensor:
        """Like ``update``, and returns the certified accuracy of this batch alone."""
        before = self.counts
        self.update(images, labels)
        share = _share(self.counts - before)
        self._forward_cache = share  # type: ignore[assignment]
        return share

    def compute(self) -> Tensor:
        """Over all updates since ``reset``, in all processes. Every process has to call it."""
        self.left_open = int(self.counts[2])
        return _share(self.counts)

    def __deepcopy__(self, memo: dict[int, Any]) -> CertifiedAccuracy:
        """A clone watches the same live model, unless the model is being copied along with it."""
        if not any(id(module) in memo for module in self.net.modules()):
            memo = {**memo, id(self.net): self.net}
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_total" not in state:
            return super().__setstate__(state)
        # Release 0.1.0 stored a plain object.
        options = {name: state[name] for name in ("net", "eps", "method", "norm", "timeout")}
        CertifiedAccuracy.__init__(self, **options)
        self.counts = torch.tensor([state["_certified"], state["_total"], 0])
        self._update_count = int(state["_total"] > 0)
        return None


def _share(counts: Tensor) -> Tensor:
    return counts[0] / counts[1].clamp(min=1)


def _gathered(state: Tensor, group: Any = None) -> list[Tensor]:
    """Every process's state, exchanged on a device that the group serves."""
    served = [pair.partition(":")[0] for pair in distributed.get_backend_config(group).split(",")]
    own = state if state.device.type in served else state.to(served[0])
    states = [torch.empty_like(own) for _ in range(distributed.get_world_size(group))]
    distributed.all_gather(states, own, group)
    return [other.to(state.device) for other in states]
