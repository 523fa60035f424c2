// EEGNet's layers on maps (batch, time, feature), with a multiple of 16 features.
//
// A vector holds neighbouring features at one time. Each feature has its own filter and its own batch norm, so those
// are the scalar formulas on vectors, and one example's maps fit in the first cache.
#include "kernel.h"

namespace {

constexpr int kWidth = kLanes == 16 ? 1 : 2, kHeight = 10 / kWidth;  // Of a tile with features as its columns.
constexpr int kChunk = 64, kRun = 8, kSlide = 4;

// Arguments: x (batch, time, in) and weights (in, feature). Result: their product.
void mix(Call call) {
  const float *x = call.data(0), *weights = call.data(1);
  const int64_t rows = call.size(0, 0) * call.size(0, 1), inputs = call.size(0, 2), features = call.size(1, 1);
  float* y = call.data(2);
  for (int64_t row = 0; row < rows; row += kHeight)
    for (int64_t f = 0; f < features; f += kWidth * kLanes) {
      Tile<kHeight, kWidth> tile;
      tile.add<float>({x + row * inputs, rows - row, inputs, 1}, {weights + f, kWidth, kLanes, features}, inputs);
      tile.each(rows - row, kWidth, [&](int m, int n, Floats sum) { store(y + (row + m) * features + f + n * kLanes, sum); });
    }
}

// Arguments: x, and the product's gradient. Result: that of the weights.
void mix_gradient(Call call) {
  const float *x = call.data(0), *d_y = call.data(1);
  const int64_t rows = call.size(0, 0) * call.size(0, 1), inputs = call.size(0, 2), features = call.size(1, 2);
  float* d_weights = call.zeros(2);
  for (int64_t row = 0; row < rows; row += kChunk)
    for (int64_t in = 0; in < inputs; in += kHeight)
      for (int64_t f = 0; f < features; f += kWidth * kLanes) {
        Tile<kHeight, kWidth> tile;
        tile.add<float>({x + row * inputs + in, inputs - in, 1, inputs},
                        {d_y + row * features + f, kWidth, kLanes, features}, least(kChunk, rows - row));
        float* to = d_weights + in * features + f;
        tile.each(inputs - in, kWidth, [&](int m, int n, Floats sum) { add_to(to + m * features + n * kLanes, sum); });
      }
}

// Adds the sum over i of a[i] * b[i + j] to sums[j]. Four i at a time share their values of b: 15 loads, 32 products.
void correlate(const Floats* a, int64_t length, const Floats* b, Floats* sums, int64_t count) {
  for (int64_t first = 0; first < count; first += kRun) {
    Floats run[kRun] = {};
    for (int64_t i = 0; i < length; i += kSlide) {
      Floats factors[kSlide];
      UNROLL for (int k = 0; k < kSlide; k++) factors[k] = in_register(a[i + k]);
      UNROLL for (int place = 0; place < kRun + kSlide - 1; place++) {
        const Floats value = in_register(b[first + i + place]);
        UNROLL for (int k = 0; k < kSlide; k++)
          if (0 <= place - k && place - k < kRun) run[place - k] += factors[k] * value;
      }
    }
    UNROLL for (int j = 0; j < kRun; j++) sums[first + j] += run[j];
  }
}

// One vector of features over time, with zeros before it, and enough after it for `correlate` to overshoot.
struct Series {
  std::vector<Floats> values;
  int64_t samples, features, padding;

  Series(int64_t samples, int64_t features, int64_t padding = 0)
      : values(samples + 2 * padding + kRun + kSlide), samples(samples), features(features), padding(padding) {}
  const Floats* read(const float* from) {
    Floats* to = values.data() + padding;
    for (int64_t t = 0, count = samples, step = features; t < count; t++) to[t] = load(from + t * step);
    return values.data();
  }
  void move_to(float* to) {
    Floats* from = values.data();
    for (int64_t t = 0, count = samples, step = features; t < count; t++) store(to + t * step, from[t]);
    values.assign(values.size(), Floats{});
  }
};

// Arguments: x, and filters (tap, feature). Result: y, whose length says how much both ends of x are padded.
void filter(Call call) {
  const int64_t samples = call.size(0, 1), features = call.size(0, 2), taps = call.size(1, 0), outputs = call.size(2, 1);
  Series x(samples, features, (outputs + taps - 1 - samples) / 2), weights(taps, features), y(outputs, features);
  for (int64_t example = 0; example < call.size(0, 0); example++)
    for (int64_t f = 0; f < features; f += kLanes) {
      const Floats* signal = x.read(call.data(0) + example * samples * features + f);
      correlate(weights.read(call.data(1) + f), taps, signal, y.values.data(), outputs);
      y.move_to(call.data(2) + example * outputs * features + f);
    }
}

// Arguments: x, and the gradient of y. Result: that of the filters.
void filter_gradient(Call call) {
  const int64_t samples = call.size(0, 1), features = call.size(0, 2), taps = call.size(2, 0), outputs = call.size(1, 1);
  Series x(samples, features, (outputs + taps - 1 - samples) / 2), d_weights(taps, features), d_y(outputs, features);
  for (int64_t f = 0; f < features; f += kLanes) {
    for (int64_t example = 0; example < call.size(0, 0); example++) {
      const Floats* signal = x.read(call.data(0) + example * samples * features + f);
      correlate(d_y.read(call.data(1) + example * outputs * features + f), outputs, signal, d_weights.values.data(), taps);
    }
    d_weights.move_to(call.data(2) + f);
  }
}

// Arguments: y, each example's weight, and a centre for each feature. Result: the sums of y - centre and of its square.
void deviations(Call call) {
  const int64_t samples = call.size(0, 1), features = call.size(0, 2);
  float* sums = call.zeros(3);
  for (int64_t example = 0; example < call.size(0, 0); example++)
    for (int64_t f = 0; f < features; f += kLanes) {
      const float *y = call.data(0) + example * samples * features + f, weight = call.data(1)[example];
      Floats centre = load(call.data(2) + f), sum = {}, squares = {};
      for (int64_t t = 0; t < samples; t++) {
        const Floats deviation = load(y + t * features) - centre;
        sum += deviation, squares += deviation * deviation;
      }
      add_to(sums + f, weight * sum), add_to(sums + features + f, weight * squares);
    }
}

// exp(z) - 1 where z < 0, and else 0. With z = n log(2) + r it is 2^n (exp(r) - 1) + 2^n - 1, and r is small.
INLINE Floats negative_part(Floats z) {
  z = z > 0 ? Floats{} : z;  // Both comparisons let NaN through.
  z = z < -30 ? Floats{} - 30 : z;
  const float magic = 12582912 + 127;  // Adding it rounds to a whole number, and leaves n + 127 in the lowest bits.
  const Floats rounded = z * 1.44269504f + magic, n = rounded - magic;
  const Floats r = z - n * .693359375f + n * 2.12194440e-4f, power = (Floats)(((Ints)rounded & 255) << 23);
  Floats series = r * (1.f / 5040) + 1.f / 720;
  UNROLL for (float coefficient : {1.f / 120, 1.f / 24, 1.f / 6, 1.f / 2}) series = series * r + coefficient;
  return power * (series * r * r + r) + (power - 1);
}

// Arguments: y, the norm's scale and shift (2, feature), and the pool. Result: mean_pool(elu(scale * y + shift)).
void activate(Call call) {
  const int64_t samples = call.size(0, 1), features = call.size(0, 2), pool = *call.data<int32_t>(2);
  const int64_t pools = samples / pool;
  for (int64_t example = 0; example < call.size(0, 0); example++)
    for (int64_t f = 0; f < features; f += kLanes) {
      const Floats scale = load(call.data(1) + f), shift = load(call.data(1) + features + f);
      const float* y = call.data(0) + example * samples * features + f;
      float* pooled = call.data(3) + example * pools * features + f;
      for (int64_t place = 0; place < pools; place++) {
        Floats sum = {};
        for (int64_t t = place * pool; t < (place + 1) * pool; t++) {
          const Floats z = scale * load(y + t * features) + shift;
          sum += z > 0 ? z : negative_part(z);
        }
        store(pooled + place * features, sum * (1.f / pool));
      }
    }
}

// The same arguments, and the result's gradient. Results: those of y, and of the scale and shift.
void activate_gradient(Call call) {
  const int64_t samples = call.size(0, 1), features = call.size(0, 2), pool = *call.data<int32_t>(2);
  const int64_t pools = samples / pool;
  float* d_affine = call.zeros(5);
  for (int64_t example = 0; example < call.size(0, 0); example++)
    for (int64_t f = 0; f < features; f += kLanes) {
      const Floats scale = load(call.data(1) + f), shift = load(call.data(1) + features + f);
      const float* y = call.data(0) + example * samples * features + f;
      const float* d_pooled = call.data(3) + example * pools * features + f;
      float* d_y = call.data(4) + example * samples * features + f;
      Floats d_scale = {}, d_shift = {};
      for (int64_t place = 0; place < pools; place++) {
        const Floats share = load(d_pooled + place * features) * (1.f / pool);
        for (int64_t t = place * pool; t < (place + 1) * pool; t++) {
          const Floats value = load(y + t * features), d_z = share * negative_part(scale * value + shift) + share;
          store(d_y + t * features, d_z * scale);
          d_scale += d_z * value, d_shift += d_z;
        }
      }
      for (int64_t t = pools * pool; t < samples; t++) store(d_y + t * features, Floats{});
      add_to(d_affine + f, d_scale), add_to(d_affine + features + f, d_shift);
    }
}

// Argument: x (batch, time, channel). Result: its autocorrelation at each lag, and then its sum.
//
// In a flat example between zeros, a lag is a shift by whole rows. Five shifts against two give ten lags.
void autocorrelation(Call call) {
  const int64_t channels = call.size(0, 2), size = call.size(0, 1) * channels, lags = call.size(1, 0) - 1;
  const int64_t vectors = (size + 8 * channels) / kLanes + 1, chunk = 4 * kChunk;
  std::vector<float> flat(vectors * kLanes + (lags + 18) * channels);
  std::vector<double> sums(lags + 11);
  for (int64_t example = 0; example < call.size(0, 0); example++) {
    __builtin_memcpy(&flat[8 * channels], call.data(0) + example * size, size * sizeof(float));
    for (int64_t first = 0; first < vectors; first += chunk) {
      const float* from = &flat[first * kLanes];
      const int64_t length = least(chunk, vectors - first);
      for (int64_t lag = 0; lag < lags; lag += 10)
        dots({from + 8 * channels, 5, -2 * channels}, {from + (8 + lag) * channels, 2, channels}, length, &sums[lag], 2);
      Floats sum = {};
      for (int64_t i = 0; i < length; i++) sum += load(from + i * kLanes);
      sums.back() += total(sum);
    }
  }
  for (int64_t lag = 0; lag <= lags; lag++) call.data(1)[lag] = lag < lags ? sums[lag] : sums.back();
}

// Arguments: x, what `autocorrelation` gives, and the padding. Result (tap, tap + 1): the Gram matrix of the samples
// under a filter's taps k and l, summed over the filter's positions, with each tap's sum as a last column.
//
// Tap k meets the samples s from k - padding to before k - padding + outputs, so an entry is the autocorrelation at
// l - k, less some x[s] x[s + l - k] at the two ends. Along a diagonal, one such product leaves and one enters.
void tap_products(Call call) {
  const int64_t batch = call.size(0, 0), samples = call.size(0, 1), channels = call.size(0, 2), taps = call.size(3, 0);
  const int64_t padding = *call.data<int32_t>(2), cut = taps - 1 - padding, reach = least(cut, samples);
  const int64_t starts[2] = {0, samples - reach}, side = reach + 1;
  const int64_t group = 1024 / channels + 1, row = (group * channels / kLanes + 1) * kLanes;
  std::vector<float> rows(side * row, 1);
  std::vector<double> ends(2 * side * side);
  for (int end = 0; end < 2; end++)
    for (int64_t first = 0; first < batch; first += group) {
      const int64_t count = least(group, batch - first), vectors = count * channels / kLanes + 1;
      for (int64_t s = 0; s < reach; s++) {
        store(&rows[s * row + (vectors - 1) * kLanes], Floats{});
        for (int64_t i = 0; i < count; i++)
          __builtin_memcpy(&rows[s * row + i * channels], call.data(0) + ((first + i) * samples + starts[end] + s) * channels,
                           channels * sizeof(float));
      }
      for (int64_t s = 0; s < reach; s += 5)
        for (int64_t t = s; t < side; t += 2)
          dots({&rows[s * row], reach - s, row}, {&rows[t * row], side - t, row}, vectors, &ends[(end * side + s) * side + t], side);
    }
  float* products = call.data(3);
  for (int64_t lag = 0; lag <= taps; lag++) {
    const bool alone = lag == taps;
    auto at = [&](int end, int64_t s) {
      const int64_t place = s - starts[end], other = alone ? reach : place + lag;
      return s < 0 || place >= reach || (!alone && other >= reach) ? 0 : ends[(end * side + place) * side + other];
    };
    double sum = call.data(1)[lag];
    for (int64_t s = samples - cut; s < samples; s++) sum -= at(1, s);
    for (int64_t k = 0; k < (alone ? taps : taps - lag); k++) {
      if (alone) products[k * (taps + 1) + taps] = sum;
      else products[k * (taps + 1) + k + lag] = products[(k + lag) * (taps + 1) + k] = sum;
      sum += at(1, samples - cut + k) - at(0, k - padding);
    }
  }
}

}  // namespace

HANDLER(mix)
HANDLER(mix_gradient)
HANDLER(filter)
HANDLER(filter_gradient)
HANDLER(deviations)
HANDLER(activate)
HANDLER(activate_gradient)
HANDLER(autocorrelation)
HANDLER(tap_products)
