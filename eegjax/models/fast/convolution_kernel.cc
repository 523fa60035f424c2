// A convolution of maps (feature, position, batch), and its weights' gradient. The input's gradient is another one.
//
// A vector holds the same place of several examples, so strides, padding and dilation only decide which vectors meet.
// Tables say that: for each tile of outputs, the positions that it writes and those that each tap reads, or -1.
//
// A tile is y = A' sum((G w) * (B' x)), summed over taps and input features: Toom-Cook's method, as `winograd.py`
// derives it. The caller applies G. With a single point, A = B = 1 and this is the direct sum. For each point the sum
// is a matrix product, whose right side is gathered and transformed a few columns at a time, so that it stays in the
// cache. A column is one tile of one vector of examples. The gradient of G w is the sum of (A dy) * (B' x) over them.
#include "kernel.h"

namespace {

constexpr int kForwardColumns = 16, kGradientColumns = 64, kGradientInputs = 16;

// The input or the output, with its table (tile, tap, span) and its matrix B' or A, (point, span).
template <int kPoints, int kSpan>
struct Side {
  float* maps;
  const int32_t* table;
  const float* matrix;
  int64_t features, positions, batch, taps, columns;
  int64_t offsets[kGradientColumns][kSpan];

  Side(Call call, int of_maps, int of_table)
      : maps(call.data(of_maps)), table(call.data<int32_t>(of_table)), matrix(call.data(of_table + 1)),
        features(call.size(of_maps, 0)), positions(call.size(of_maps, 1)), batch(call.size(of_maps, 2)),
        taps(call.size(of_table, 1)), columns(call.size(of_table, 0) * batch / kLanes) {}

  // Finds these columns' vectors within a feature. Returns false if the tap meets only padding there.
  bool locate(int64_t first, int64_t count, int64_t tap) {
    bool any = false;
    for (int64_t n = 0, tile = first * kLanes / batch, example = first * kLanes % batch; n < count; n++) {
      UNROLL for (int i = 0; i < kSpan; i++) {
        const int64_t position = first + n < columns ? table[(tile * taps + tap) * kSpan + i] : -1;
        offsets[n][i] = position < 0 ? -1 : position * batch + example;
        any |= position >= 0;
      }
      if ((example += kLanes) == batch) example = 0, tile++;
    }
    return any;
  }

  // Transforms the located columns of a feature, and stores them at to(point, column).
  template <class To>
  INLINE void gather(int64_t feature, int64_t count, To to) const {
    const float* map = maps + feature * positions * batch;
    for (int64_t n = 0; n < count; n++) {
      Floats values[kSpan], sums[kPoints] = {};
      UNROLL for (int i = 0; i < kSpan; i++) values[i] = offsets[n][i] < 0 ? Floats{} : load(map + offsets[n][i]);
      UNROLL for (int i = 0; i < kSpan; i++)
        UNROLL for (int point = 0; point < kPoints; point++) sums[point] += matrix[point * kSpan + i] * values[i];
      UNROLL for (int point = 0; point < kPoints; point++) to(point, n) = sums[point];
    }
  }
};

// Arguments: the input's table and B', the output's table and A, x, and G w as (point, out, tap, in). Result: y.
template <int kPoints, int kOutputs>
void forward(Call call) {
  Side<kPoints, kPoints> x(call, 4, 0);
  Side<kPoints, kOutputs> y(call, 6, 2);
  const float* weights = call.data(5);
  const int64_t depth = x.taps * x.features, panel_size = (depth * 2 + 2) * kForwardColumns / 2 + 2;
  Floats *panels = scratch<0>(kPoints * panel_size), *products = scratch<1>(y.features * kForwardColumns * kPoints);
  std::vector<int64_t> live(x.taps);

  for (int64_t first = 0; first < y.columns; first += kForwardColumns) {
    const int64_t count = least(kForwardColumns, (y.columns - first + 1) / 2 * 2);
    // Each pair of columns is one run of memory. The spare vectors keep the runs out of each other's cache sets.
    auto panel = [&](int point, int64_t n) { return panels + point * panel_size + n / 2 * (depth * 2 + 2); };
    int64_t taps = 0;
    for (int64_t tap = 0; tap < x.taps; tap++)
      if (x.locate(first, count, tap)) {
        for (int64_t in = 0, k = taps * x.features; in < x.features; in++, k++)
          x.gather(in, count, [&](int point, int64_t n) -> Floats& { return panel(point, n)[2 * k + n % 2]; });
        live[taps++] = tap;
      }
    for (int point = 0; point < kPoints; point++)
      for (int64_t out = 0; out < y.features; out += 5)
        for (int64_t column = 0; column < count; column += 2) {
          Tile<> tile;
          for (int64_t tap = 0; tap < taps; tap++)
            tile.add<float>(
                {weights + (point * y.features + out) * depth + live[tap] * x.features, y.features - out, depth, 1},
                {panel(point, column) + 2 * tap * x.features, 2, kLanes, 2 * kLanes}, x.features);
          Floats* to = &products[(out * kForwardColumns + column) * kPoints + point];
          tile.each(y.features - out, 2, [&](int m, int n, Floats sum) { to[(m * kForwardColumns + n) * kPoints] = sum; });
        }
    y.locate(first, count, 0);
    for (int64_t out = 0; out < y.features; out++)
      for (int64_t n = 0; n < count; n++) {
        Floats sums[kOutputs] = {};
        UNROLL for (int point = 0; point < kPoints; point++)
          UNROLL for (int i = 0; i < kOutputs; i++)
            sums[i] += y.matrix[point * kOutputs + i] * products[(out * kForwardColumns + n) * kPoints + point];
        UNROLL for (int i = 0; i < kOutputs; i++)
          if (y.offsets[n][i] >= 0) store(y.maps + out * y.positions * y.batch + y.offsets[n][i], sums[i]);
      }
  }
}

// The same, with the gradient of y in place of the weights. Result: the gradient of G w.
template <int kPoints, int kOutputs>
void gradient(Call call) {
  Side<kPoints, kPoints> x(call, 4, 0);
  Side<kPoints, kOutputs> y(call, 5, 2);
  float* d_weights = call.zeros(6);
  const int64_t depth = x.taps * x.features, row = kGradientColumns + 2;
  Floats *left = scratch<0>(kPoints * y.features * row), *right = scratch<1>(kPoints * kGradientInputs * row);

  for (int64_t first = 0; first < y.columns; first += kGradientColumns) {
    const int64_t count = least(kGradientColumns, y.columns - first);
    y.locate(first, count, 0);
    for (int64_t out = 0; out < y.features; out++)
      y.gather(out, count, [&](int point, int64_t n) -> Floats& { return left[(point * y.features + out) * row + n]; });
    for (int64_t tap = 0; tap < x.taps; tap++) {
      if (!x.locate(first, count, tap)) continue;
      for (int64_t in = 0; in < x.features; in += kGradientInputs) {
        const int64_t inputs = least(kGradientInputs, x.features - in);
        for (int64_t i = 0; i < inputs; i++)
          x.gather(in + i, count, [&](int point, int64_t n) -> Floats& { return right[(point * inputs + i) * row + n]; });
        for (int point = 0; point < kPoints; point++)
          for (int64_t out = 0; out < y.features; out += 5)
            for (int64_t i = 0; i < inputs; i += 2)
              dots({&left[(point * y.features + out) * row], y.features - out, row * kLanes},
                   {&right[(point * inputs + i) * row], inputs - i, row * kLanes}, count,
                   d_weights + (point * y.features + out) * depth + tap * x.features + in + i, depth);
      }
    }
  }
}

// The direct sum, or 4 outputs of 3 or 5 taps.
void convolve(Call call) {
  const int64_t points = call.size(1, 0);
  (points == 1 ? forward<1, 1> : points == 6 ? forward<6, 4> : forward<8, 4>)(call);
}

void convolve_gradient(Call call) {
  const int64_t points = call.size(1, 0);
  (points == 1 ? gradient<1, 1> : points == 6 ? gradient<6, 4> : gradient<8, 4>)(call);
}

}  // namespace

HANDLER(convolve)
HANDLER(convolve_gradient)
