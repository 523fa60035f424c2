"""Four networks as a user would write them in Linen. `twins/` has each in PyTorch, with the same layers."""

import functools

import flax.linen as nn
import jax.numpy as jnp


class EEGNet(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x, train):
        conv, norm = (
            functools.partial(nn.Conv, use_bias=False),
            functools.partial(nn.BatchNorm, not train, epsilon=1e-3),
        )
        x = norm()(conv(8, (1, 64), padding=(0, 32))(x[..., None]))
        x = norm()(conv(16, (x.shape[1], 1), padding="VALID", feature_group_count=8)(x))
        x = nn.Dropout(0.5, deterministic=not train)(nn.avg_pool(nn.elu(x), (1, 4), (1, 4)))
        x = conv(16, (1, 16), padding=(0, 8), feature_group_count=16)(x)
        x = norm()(conv(16, (1, 1))(x))
        x = nn.Dropout(0.5, deterministic=not train)(nn.avg_pool(nn.elu(x), (1, 8), (1, 8)))
        return nn.Dense(self.num_classes, use_bias=False)(x.reshape(len(x), -1))


class TSception(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x, train):
        def block(x, size, pool):
            x = nn.leaky_relu(nn.Conv(15, size, (size[0], 1), "VALID")(x))
            return nn.avg_pool(x, (1, pool), (1, pool))

        norm, channels = functools.partial(nn.BatchNorm, not train, momentum=0.9), x.shape[1]
        x = norm()(jnp.concatenate([block(x[..., None], (1, length), 8) for length in (64, 32, 16)], axis=2))
        x = norm()(jnp.concatenate([block(x, (height, 1), 2) for height in (channels, channels // 2)], axis=1))
        x = norm()(block(x, (3, 1), 4)).mean((1, 2))
        x = nn.Dropout(0.5, deterministic=not train)(nn.relu(nn.Dense(32)(x)))
        return nn.Dense(self.num_classes)(x)


class ShallowConvNet(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x, train):
        x = nn.Conv(40, (1, 25), padding="VALID")(x[..., None])
        x = nn.Conv(40, (x.shape[1], 1), padding="VALID", use_bias=False)(x)
        x = nn.avg_pool(jnp.square(nn.BatchNorm(not train, momentum=0.9)(x)), (1, 75), (1, 15))
        x = nn.Dropout(0.5, deterministic=not train)(jnp.log(jnp.maximum(x, 1e-6)))
        return nn.Dense(self.num_classes)(x.reshape(len(x), -1))


class ResNet(nn.Module):
    """The first three stages of ResNet-18 (He et al., CVPR, 2016) at half its width, along time."""

    num_classes: int

    @nn.compact
    def __call__(self, x, train):
        def conv(x, features, taps, stride=1):
            x = nn.Conv(features, (taps,), stride, padding=taps // 2, use_bias=False)(x)
            return nn.BatchNorm(not train, momentum=0.9)(x)

        x = nn.max_pool(nn.relu(conv(x.swapaxes(1, 2), 32, 7, 2)), (3,), (2,), [(1, 1)])
        for features, stride in [(32, 1), (32, 1), (64, 2), (64, 1), (128, 2), (128, 1)]:
            y = conv(nn.relu(conv(x, features, 3, stride)), features, 3)
            x = nn.relu(y + (x if stride == 1 else conv(x, features, 1, stride)))
        return nn.Dense(self.num_classes)(x.mean(1))
