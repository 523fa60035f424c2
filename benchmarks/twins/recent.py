"""TSMNet, the EEG Conformer and ATCNet. Their layers have eegjax's names, by which the tests compare the two."""

import math
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.twins.base import Twin


class _OfEigenvalues(torch.autograd.Function):
    """As in TSMNet's own code, because the gradient of `eigh` is infinite where eigenvalues are equal."""

    @staticmethod
    def forward(context, matrices: Tensor, function: Callable, derivative: Callable) -> Tensor:
        values, vectors = torch.linalg.eigh(matrices)
        results = function(values)
        context.save_for_backward(values, vectors, results, derivative(values))
        return (vectors * results.unsqueeze(-2)) @ vectors.mT

    @staticmethod
    def backward(context, d_output: Tensor) -> tuple[Tensor, None, None]:
        values, vectors, results, slopes = context.saved_tensors
        run, rise = (vector.unsqueeze(-1) - vector.unsqueeze(-2) for vector in (values, results))
        secants = torch.where(run.abs() < 1e-6, slopes.unsqueeze(-1), rise / run)
        return vectors @ (vectors.mT @ (d_output + d_output.mT) @ vectors * secants / 2) @ vectors.mT, None, None


def _power(x: Tensor, exponent: float) -> Tensor:
    return _OfEigenvalues.apply(x, lambda values: values**exponent, lambda values: exponent * values ** (exponent - 1))


def _logarithm_at(point: Tensor, x: Tensor) -> Tensor:
    whitener = _power(point, -0.5)
    return _OfEigenvalues.apply(whitener @ x @ whitener, lambda values: values.clamp(min=1e-8).log(), torch.reciprocal)


def _walk_from(point: Tensor, way: Tensor) -> Tensor:
    root = _power(point, 0.5)
    return root @ _OfEigenvalues.apply(way, torch.exp, torch.exp) @ root


class _LogBatchNorm(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.std = nn.Parameter(torch.ones(()))
        self.register_buffer("running_mean", torch.eye(size))
        self.register_buffer("running_var", torch.ones(()))

    def forward(self, x: Tensor) -> Tensor:
        mean, var = self.running_mean, self.running_var
        if self.training:
            guess = x.detach().mean(0)
            ways = _logarithm_at(guess, x)
            centre = ways.mean(0)
            mean, var = _walk_from(guess, centre), (ways - centre).square().sum((1, 2)).mean()
            with torch.no_grad():
                self.running_mean.copy_(_walk_from(self.running_mean, 0.1 * _logarithm_at(self.running_mean, mean)))
                self.running_var.lerp_(var + (centre - _logarithm_at(guess, self.running_mean)).square().sum(), 0.1)
        return _logarithm_at(mean, x) * self.std * (var + 1e-5).rsqrt()


def _merged(twin: Twin, eeg: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Filters with the electrodes as input features, which is the shape that oneDNN is written for."""
    return F.conv2d(
        *(tensor.unsqueeze(2).contiguous(memory_format=twin.memory_format) for tensor in (eeg, weight)), bias
    )


class TSMNet(Twin):
    """In float32, with the norm's power and the logarithm in one decomposition. The original has neither."""

    def __init__(
        self, num_classes: int, channels: int, samples: int, dropout_rate: float = 0.0, tuned: bool = False
    ) -> None:
        super().__init__()
        self.tuned, size = tuned, min(20, 4 * channels)
        self.temporal = nn.Conv2d(1, 4, (1, 12))
        self.spatial = nn.Conv2d(4, 40, (channels, 1))
        self.basis = nn.Parameter(torch.linalg.qr(torch.randn(40, size))[0].contiguous())
        self.norm = _LogBatchNorm(size)
        self.classifier = nn.Linear(size * (size + 1) // 2, num_classes)

    def forward(self, eeg: Tensor) -> Tensor:
        eeg = F.pad(eeg, (5, 6), "reflect")
        if self.tuned:
            weights = self.basis, self.spatial.weight[..., 0], self.temporal.weight[:, 0, 0]
            x = _merged(self, eeg, torch.einsum("os,ofc,fk->sck", *weights))[:, :, 0]
        else:
            x = self.basis.T @ self.spatial(self.temporal(eeg.unsqueeze(1)))[:, :, 0]
        x = x - x.mean(2, keepdim=True)
        x = self.norm(
            _OfEigenvalues.apply(
                x @ x.mT / x.shape[2], lambda values: values.clamp(min=1e-4), lambda values: values > 1e-4
            )
        )
        below = x[:, *torch.tril_indices(*x.shape[1:], -1)] * math.sqrt(2)
        return self.classifier(torch.cat([x.diagonal(0, 1, 2), below], 1))

    @torch.no_grad()
    def constrain(self) -> None:
        self.basis.copy_(self.basis @ _power(self.basis.T @ self.basis, -0.5))


class _Dropout(nn.Dropout):
    """In the arrangements that end in `bytes`, a mask is cut from random 64-bit words, which is much faster to draw."""

    from_bytes = False

    def forward(self, x: Tensor) -> Tensor:
        if not (self.from_bytes and self.training and self.p):
            return super().forward(x)
        words = torch.empty(-(-x.numel() // 8), dtype=torch.int64, device=x.device).random_(-(2**63), None)
        keep = words.view(torch.uint8)[: x.numel()].view(x.shape) >= round(256 * self.p)
        return x * (keep * (1 / (1 - self.p)))


class _WithAttention(Twin):
    arrangements: ClassVar[tuple[str, ...]] = ("channels_last", "channels_last_bytes", "contiguous_bytes")

    def arrange(self, name: str) -> None:
        super().arrange(name)
        for module in self.modules():
            if isinstance(module, _Dropout):
                module.from_bytes = name.endswith("bytes")


class _Attention(nn.Module):
    def __init__(self, features: int, heads: int, size: int, rates: tuple[float, float], epsilon: float) -> None:
        super().__init__()
        self.heads, self.norm = heads, nn.LayerNorm(features, epsilon)
        self.query, self.key, self.value = (nn.Linear(features, heads * size) for _ in range(3))
        self.output = nn.Linear(heads * size, features)
        self.drop_weights, self.drop_output = map(_Dropout, rates)

    def forward(self, x: Tensor) -> Tensor:
        normed = self.norm(x)
        query, key, value = (
            layer(normed).unflatten(2, (self.heads, -1)).transpose(1, 2) for layer in (self.query, self.key, self.value)
        )
        if self.drop_weights.from_bytes:
            attended = self.drop_weights((query * query.shape[3] ** -0.5 @ key.mT).softmax(3)) @ value
        else:
            attended = F.scaled_dot_product_attention(query, key, value, dropout_p=self.drop_weights.p * self.training)
        return x + self.drop_output(self.output(attended.transpose(1, 2).flatten(2)))


class Conformer(_WithAttention):
    """The tuned twin merges the first two convolutions, and pools by a product."""

    def __init__(
        self, num_classes: int, channels: int, samples: int, dropout_rate: float = 0.5, tuned: bool = False
    ) -> None:
        super().__init__()
        self.tuned, self.means = tuned, F.avg_pool1d(torch.eye(samples - 11), 38, 7)
        self.temporal, self.spatial = nn.Conv2d(1, 40, (1, 12)), nn.Conv2d(40, 40, (channels, 1))
        self.spatial_norm, self.projection = nn.BatchNorm2d(40), nn.Linear(40, 40)
        for layer in range(6):
            self.add_module(f"attention_{layer}", _Attention(40, 10, 4, (dropout_rate, dropout_rate), 1e-5))
            self.add_module(f"norm_{layer}", nn.LayerNorm(40))
            self.add_module(f"expand_{layer}", nn.Linear(40, 160))
            self.add_module(f"reduce_{layer}", nn.Linear(160, 40))
        self.hidden_0, self.hidden_1 = nn.Linear(40 * self.means.shape[1], 256), nn.Linear(256, 32)
        self.classifier = nn.Linear(32, num_classes)
        self.dropout, self.last_dropout = _Dropout(dropout_rate), _Dropout(0.6 * dropout_rate)

    def forward(self, eeg: Tensor) -> Tensor:
        if self.tuned:
            spatial = self.spatial.weight[..., 0]
            weight = torch.einsum("ofc,fk->ock", spatial, self.temporal.weight[:, 0, 0])
            x = F.elu(
                self.spatial_norm(_merged(self, eeg, weight, spatial.sum(2) @ self.temporal.bias + self.spatial.bias))
            )
            x = self.means.T.to(x.dtype) @ x[:, :, 0].mT
        else:
            x = F.elu(self.spatial_norm(self.spatial(self.temporal(eeg.unsqueeze(1)))))
            x = F.avg_pool1d(x[:, :, 0], 38, 7).mT
        x = self.projection(self.dropout(x))
        for layer in range(6):
            attention, norm, expand, reduce = (
                self.get_submodule(f"{name}_{layer}") for name in ("attention", "norm", "expand", "reduce")
            )
            x = attention(x)
            x = x + self.dropout(reduce(self.dropout(F.gelu(expand(norm(x))))))
        x = self.dropout(F.elu(self.hidden_0(x.flatten(1))))
        return self.classifier(self.last_dropout(F.elu(self.hidden_1(x))))


class _Residual(nn.Module):
    def __init__(self, dilation: int, dropout_rate: float) -> None:
        super().__init__()
        self.causal_0, self.norm_0 = nn.Conv1d(32, 32, 4, dilation=dilation), nn.BatchNorm1d(32)
        self.causal_1, self.norm_1 = nn.Conv1d(32, 32, 4, dilation=dilation), nn.BatchNorm1d(32)
        self.dropout = _Dropout(dropout_rate)

    def forward(self, x: Tensor) -> Tensor:
        y = x
        for conv, norm in (self.causal_0, self.norm_0), (self.causal_1, self.norm_1):
            y = self.dropout(F.elu(norm(conv(F.pad(y, (3 * conv.dilation[0], 0))))))
        return F.elu(x + y)


class ATCNet(_WithAttention):
    """Its first block is tuned as EEGNet's."""

    def __init__(
        self, num_classes: int, channels: int, samples: int, dropout_rate: float = 0.3, tuned: bool = False
    ) -> None:
        super().__init__()
        self.tuned, self.dropout = tuned, _Dropout(dropout_rate)
        self.temporal, self.temporal_norm = nn.Conv2d(1, 16, (1, 32), bias=False), nn.BatchNorm2d(16, 1e-4)
        self.spatial = nn.Conv2d(16, 32, (channels, 1), groups=16, bias=False)
        self.spatial_norm = nn.BatchNorm2d(32, 1e-4)
        self.second, self.second_norm = nn.Conv2d(32, 32, (1, 16), bias=False), nn.BatchNorm2d(32, 1e-4)
        for first in range(5):
            self.add_module(f"attention_{first}", _Attention(32, 2, 8, (0.5 * (dropout_rate > 0), dropout_rate), 1e-6))
            for level in range(2):
                self.add_module(f"residual_{first}_{level}", _Residual(2**level, dropout_rate))
            self.add_module(f"classifier_{first}", nn.Linear(32, num_classes))

    def forward(self, eeg: Tensor) -> Tensor:
        x = self.temporal_norm(self.temporal(F.pad(eeg, (15, 16)).unsqueeze(1)))
        if self.tuned and x.is_contiguous():
            x = (self.spatial.weight.reshape(16, 2, -1) @ x).flatten(1, 2).unsqueeze(2)
        else:
            x = self.spatial(x)
        x = self.dropout(F.avg_pool2d(F.elu(self.spatial_norm(x)), (1, 4)))
        x = self.dropout(F.avg_pool2d(F.elu(self.second_norm(self.second(F.pad(x, (7, 8))))), (1, 7)))[:, :, 0].mT
        logits = []
        for first in range(5):
            y = self.get_submodule(f"attention_{first}")(x[:, first : first + x.shape[1] - 4]).mT
            for level in range(2):
                y = self.get_submodule(f"residual_{first}_{level}")(y)
            logits.append(self.get_submodule(f"classifier_{first}")(y[..., -1]))
        return torch.stack(logits).mean(0)
