// Any convolution of maps (feature, row, time, batch) as the direct sum, and its two gradients.
//
// Time and batch together are one run of memory, so a tap is an offset into it, and a vector holds any neighbouring
// floats. A piece of one output row is worked on at a time, in the `panel`. The input that it needs is copied to the
// `slab`, with the padding's zeros, and sorted by time modulo the stride, so that strided taps are offsets too. Then
//
//   panel[out][j] = sum over taps of weight[out][tap] * slab[tap's offset + j],
//
// and each gradient is the same product, summed over another of the three indices.
#include "kernel.h"

namespace {

// A tile of sums fills the registers. A piece of a few rows, and a tile's vectors of all taps, stay in the cache.
constexpr int kHeight = 6, kWidth = kLanes == 16 ? 4 : 2, kColumns = kWidth * kLanes;
constexpr int64_t kPiece = 1024, kTaps = 128;

struct Axis {
  int32_t stride, dilation, padding;
};

struct Tap {
  int64_t in_slab, in_weight;
};

// Covers `count` floats by calls of use(offset, zero), where the zero is a vector if one fits, and else a float.
template <class Use>
INLINE void along(int64_t count, Use use) {
  int64_t i = 0;
  for (; i + kLanes <= count; i += kLanes) use(i, Floats{});
  for (; i < count; i++) use(i, 0.f);
}

INLINE void copy(const float* from, float* to, int64_t count) {
  along(count, [=](int64_t i, auto zero) { store(to + i, load<decltype(zero)>(from + i)); });
}

INLINE void clear(float* to, int64_t count) {
  along(count, [=](int64_t i, auto zero) { store(to + i, zero); });
}

// Whole tiles, and an odd number of cache lines, which keeps rows out of each other's cache sets.
int64_t pitch_for(int64_t floats) { return (floats + 63) / 64 * 64 + 16; }

template <int M>
struct Height {
  static constexpr int value = M;
};

// Cuts `count` rows into tiles of about equal height, and calls use(first row, height) for each.
template <class Use>
INLINE void in_tiles(int64_t count, Use use) {
  for (int64_t first = 0, left = (count + kHeight - 1) / kHeight; left; left--) {
    const int64_t height = (count - first) / left;
    if (height == 1) use(first, Height<1>{});
    if (height == 2) use(first, Height<2>{});
    if (height == 3) use(first, Height<3>{});
    if (height == 4) use(first, Height<4>{});
    if (height == 5) use(first, Height<5>{});
    if (height == 6) use(first, Height<6>{});
    first += height;
  }
}

// Adds factor(m) * vectors[n] to each sum of a tile.
template <int M, class Factor>
INLINE void add_outer(Tile<M, kWidth>& tile, const float* from, Factor factor) {
  Floats vectors[kWidth];
  UNROLL for (int n = 0; n < kWidth; n++) vectors[n] = in_register(load(from + n * kLanes));
  UNROLL for (int m = 0; m < M; m++) {
    const float number = factor(m);
    UNROLL for (int n = 0; n < kWidth; n++) tile.at[m][n] += number * vectors[n];
  }
}

// The first argument holds the two axes. The others, and the result, are x, the weights and y in some order.
struct Convolution {
  Axis row, time;
  float *x, *weights, *y;
  int64_t rows, samples, batch, out_rows, out_samples, inputs, row_taps, time_taps, groups, outputs, depth;
  int64_t longest, margin, phases, phase_step = 1, phase_pitch, panel_pitch, most_lines;
  std::vector<int64_t> in_line;  // Where each tap of a line begins in the slab.
  float *slab, *panel;
  // The present piece: its first time and its length, and the lines (feature, row) of x that are in the slab.
  int64_t start = 0, length = 0, columns = 0;
  std::vector<int64_t> lines;
  std::vector<Tap> taps;

  Convolution(Call call, int of_x, int of_weights, int of_y, int axis_of_inputs)
      : row(call.data<Axis>(0)[0]), time(call.data<Axis>(0)[1]), x(call.data(of_x)), weights(call.data(of_weights)),
        y(call.data(of_y)), rows(call.size(of_x, 1)), samples(call.size(of_x, 2)), batch(call.size(of_x, 3)),
        out_rows(call.size(of_y, 1)), out_samples(call.size(of_y, 2)), inputs(call.size(of_weights, axis_of_inputs)),
        row_taps(call.size(of_weights, axis_of_inputs + 1)), time_taps(call.size(of_weights, axis_of_inputs + 2)),
        groups(call.size(of_x, 0) / inputs), outputs(call.size(of_y, 0) / groups), depth(inputs * row_taps * time_taps) {
    const int64_t reach = (time_taps - 1) * time.dilation, pieces = (out_samples * batch + kPiece - 1) / kPiece;
    longest = (out_samples + pieces - 1) / pieces, margin = reach / time.stride, phases = least(time.stride, reach + 1);
    // Taps that lie far apart share too little, so each gets a phase of its own.
    const bool apart = time_taps * longest < phases * (longest + margin);
    if (apart) phases = time_taps, phase_step = time.dilation, margin = 0;
    panel_pitch = pitch_for(longest * batch), phase_pitch = pitch_for(panel_pitch + margin * batch);
    for (int64_t tap = 0, at = 0; tap < time_taps; tap++, at += time.dilation)
      in_line.push_back(apart ? tap * phase_pitch : at % time.stride * phase_pitch + at / time.stride * batch);
    most_lines = least((kTaps + time_taps - 1) / time_taps, inputs * row_taps);
    panel = (float*)scratch<0>((most_lines * phases * phase_pitch + outputs * panel_pitch) / kLanes);
    slab = panel + outputs * panel_pitch;
  }

  // For each piece calls before(), then with_slab(group) for some lines at a time, and then after(). The first and the
  // last get each output's place in y and in the panel.
  template <class Before, class WithSlab, class After>
  void run(Before before, WithSlab with_slab, After after) {
    for (int64_t group = 0; group < groups; group++)
      for (int64_t out_row = 0; out_row < out_rows; out_row++)
        for (start = 0; start < out_samples; start += longest) {
          length = least(longest, out_samples - start), columns = (length * batch + kColumns - 1) / kColumns * kColumns;
          auto in_y = [&](int64_t out) { return y + (((group * outputs + out) * out_rows + out_row) * out_samples + start) * batch; };
          auto flush = [&] { with_slab(group), lines.clear(), taps.clear(); };
          for (int64_t out = 0; out < outputs; out++) before(in_y(out), panel + out * panel_pitch);
          for (int64_t in = 0; in < inputs; in++)
            for (int64_t tap = 0; tap < row_taps; tap++) {
              const int64_t read = out_row * row.stride + tap * row.dilation - row.padding;
              if (read >= 0 && read < rows) add_line((group * inputs + in) * rows + read, (in * row_taps + tap) * time_taps);
              if ((int64_t)lines.size() == most_lines) flush();
            }
          if (!lines.empty()) flush();
          for (int64_t out = 0; out < outputs; out++) after(in_y(out), panel + out * panel_pitch);
        }
  }

  void add_line(int64_t line, int64_t first_weight) {
    for (int64_t tap = 0; tap < time_taps; tap++)
      taps.push_back({(int64_t)lines.size() * phases * phase_pitch + in_line[tap], first_weight + tap});
    lines.push_back(line);
  }

  // Calls use(line, time, place in the slab) for each batch of floats in the slab. The time may lie in the padding.
  template <class Use>
  INLINE void each_place(Use use) const {
    const int64_t first = start * time.stride - time.padding, stride = time.stride, count = length + margin, size = batch;
    for (size_t index = 0; index < lines.size(); index++) {
      const int64_t line = lines[index];
      for (int64_t phase = 0; phase < phases; phase++) {
        float* place = slab + (index * phases + phase) * phase_pitch;
        for (int64_t i = 0; i < count; i++) use(line, first + i * stride + phase * phase_step, place + i * size);
      }
    }
  }

  void fill_slab() const {
    each_place([x = x, samples = samples, batch = batch](int64_t line, int64_t at, float* place) {
      at >= 0 && at < samples ? copy(x + (line * samples + at) * batch, place, batch) : clear(place, batch);
    });
  }

  void fill_panel(const float* in_y, float* in_panel) const {
    copy(in_y, in_panel, length * batch), clear(in_panel + length * batch, columns - length * batch);
  }
};

template <int M>
__attribute__((noinline)) void add_outputs(const Convolution& c, const float* weights, float* to, int64_t column) {
  Tile<M, kWidth> tile;
  const float* slab = c.slab + column;
  const int64_t depth = c.depth, pitch = c.panel_pitch;
  for (const Tap& tap : c.taps)
    add_outer(tile, slab + tap.in_slab, [=](int m) { return (weights + m * depth)[tap.in_weight]; });
  tile.each(M, kWidth, [=](int m, int n, Floats sum) { add_to(to + column + m * pitch + n * kLanes, sum); });
}

// Further arguments: x, and the weights (out, in, row, time). Result: y.
void forward(Call call) {
  Convolution c(call, 1, 2, 3, 1);
  auto with_slab = [&](int64_t group) {
    c.fill_slab();
    for (int64_t column = 0; column < c.columns; column += kColumns)
      in_tiles(c.outputs, [&](int64_t out, auto height) {
        add_outputs<height.value>(c, c.weights + (group * c.outputs + out) * c.depth, c.panel + out * c.panel_pitch, column);
      });
  };
  c.run([&](float*, float* in_panel) { clear(in_panel, c.columns); }, with_slab,
        [&](float* in_y, float* in_panel) { copy(in_panel, in_y, c.length * c.batch); });
}

template <int M>
__attribute__((noinline)) void add_inputs(const Convolution& c, const float* weights, const Tap* taps, int64_t column) {
  Tile<M, kWidth> tile;
  const float *of_tap[M], *panel = c.panel + column;
  float* to[M];
  UNROLL for (int m = 0; m < M; m++) of_tap[m] = weights + taps[m].in_weight * c.groups * c.outputs;
  for (int64_t out = 0, outputs = c.outputs, pitch = c.panel_pitch; out < outputs; out++)
    add_outer(tile, panel + out * pitch, [&](int m) { return of_tap[m][out]; });
  UNROLL for (int m = 0; m < M; m++) to[m] = c.slab + taps[m].in_slab + column;
  tile.each(M, kWidth, [&](int m, int n, Floats sum) { add_to(to[m] + n * kLanes, sum); });
}

// Further arguments: the weights (in, row, time, out), and the gradient of y. Result: that of x.
void input_gradient(Call call) {
  Convolution c(call, 3, 1, 2, 0);
  // Each line is cleared just ahead of what is added to it, which saves a pass through memory.
  std::vector<int64_t> cleared(c.groups * c.inputs * c.rows);
  auto clear_until = [&](int64_t line, int64_t end) {
    if (end <= cleared[line]) return;
    clear(c.x + (line * c.samples + cleared[line]) * c.batch, (end - cleared[line]) * c.batch), cleared[line] = end;
  };
  auto with_slab = [&](int64_t group) {
    for (int64_t column = 0; column < c.columns; column += kColumns)
      in_tiles(c.taps.size(), [&](int64_t tap, auto height) {
        add_inputs<height.value>(c, c.weights + group * c.outputs, &c.taps[tap], column);
      });
    c.each_place([&, batch = c.batch](int64_t line, int64_t at, float* place) {
      if (at < 0 || at >= c.samples) return clear(place, batch);
      clear_until(line, at + 1);
      along(batch, [=, to = c.x + (line * c.samples + at) * batch](int64_t i, auto zero) {
        store(to + i, load<decltype(zero)>(to + i) + load<decltype(zero)>(place + i)), store(place + i, zero);
      });
    });
  };
  c.run([&](float* in_y, float* in_panel) { c.fill_panel(in_y, in_panel); }, with_slab, [](float*, float*) {});
  for (size_t line = 0; line < cleared.size(); line++) clear_until(line, c.samples);
}

template <int M>
__attribute__((noinline)) void add_weights(const Convolution& c, const float* panel, int64_t tap, float* to) {
  Tile<M, kWidth> tile;
  const int64_t count = least(kWidth, c.taps.size() - tap), pitch = c.panel_pitch, columns = c.columns;
  const float* of_tap[kWidth];
  UNROLL for (int n = 0; n < kWidth; n++) of_tap[n] = c.slab + c.taps[tap + least(n, count - 1)].in_slab;
  for (int64_t column = 0; column < columns; column += kLanes) {
    Floats vectors[kWidth];
    UNROLL for (int n = 0; n < kWidth; n++) vectors[n] = in_register(load(of_tap[n] + column));
    UNROLL for (int m = 0; m < M; m++) {
      const Floats factor = in_register(load(panel + m * pitch + column));
      UNROLL for (int n = 0; n < kWidth; n++) tile.at[m][n] += factor * vectors[n];
    }
  }
  tile.each(M, count, [&](int m, int n, Floats sum) { to[m * c.depth + c.taps[tap + n].in_weight] += total(sum); });
}

// Further arguments: x, and the gradient of y. Result: that of the weights (out, in, row, time).
void weight_gradient(Call call) {
  call.zeros(3);
  Convolution c(call, 1, 3, 2, 1);
  auto with_slab = [&](int64_t group) {
    c.fill_slab();
    in_tiles(c.outputs, [&](int64_t out, auto height) {
      for (size_t tap = 0; tap < c.taps.size(); tap += kWidth)
        add_weights<height.value>(c, c.panel + out * c.panel_pitch, tap, c.weights + (group * c.outputs + out) * c.depth);
    });
  };
  c.run([&](float* in_y, float* in_panel) { c.fill_panel(in_y, in_panel); }, with_slab, [](float*, float*) {});
}

}  // namespace

HANDLER(forward)
HANDLER(input_gradient)
HANDLER(weight_gradient)
