// The LSTM's loop over time, and its gradient. A vector holds neighbouring hidden units, padded to a multiple of 16.
//
// The gates lie in PyTorch's order, as (gate, unit): write, keep, candidate and read.
#include "kernel.h"

namespace {

constexpr int kRows = kLanes == 16 ? 8 : 5;  // A tile's rows. AVX-512 has twice as many registers.

typedef uint32_t Bits __attribute__((vector_size(4 * kLanes)));

// Adds the product of a and b (length, columns) to `to`.
__attribute__((noinline)) void add_product(const Rows& a, const float* b, int64_t length, int64_t columns, float* to) {
  for (int64_t column = 0; column < columns; column += 2 * kLanes)
    for (int64_t row = 0; row < a.count; row += kRows) {
      const int64_t rows = a.count - row, vectors = (columns - column) / kLanes;
      Tile<kRows, 2> tile;
      tile.add<float>({a[row], rows, a.apart, a.step}, {b + column, vectors, kLanes, columns}, length);
      float* corner = to + row * columns + column;
      tile.each(rows, vectors, [&](int m, int n, Floats sum) { add_to(corner + m * columns + n * kLanes, sum); });
    }
}

// Returns exp(x) - 1, which stays exact to rounding near zero. With x = n log(2) + r, it is 2^n (exp(r) - 1) + 2^n - 1.
INLINE Floats exp_minus_one(Floats x) {
  x = x > 80 ? 80 : x, x = x < -80 ? -80 : x;  // NaN passes both.
  constexpr float kRound = 0x1.8p23f + 127;    // Adding it rounds, and leaves the exponent of 2^n in the last bits.
  const Floats rounded = x * 1.44269504f + kRound, n = rounded - kRound, power = (Floats)((Bits)rounded << 23);
  const Floats r = x - n * 0.693359375f + n * 2.12194440e-4f;  // log(2) in two parts, of which the first is short.
  Floats series = r * (1.f / 5040);
  UNROLL for (float factorial : {720, 120, 24, 6, 2, 1}) series = (series + 1 / factorial) * r;
  return power * series + (power - 1);
}

INLINE Floats sigmoid(Floats x) { return 1 / (2 + exp_minus_one(-x)); }

INLINE Floats tanh(Floats x) {
  const Floats e = exp_minus_one(2 * x);
  return e / (e + 2);
}

// The arguments that both passes begin with, and the arrays that the forward pass saves.
struct Sequence {
  const float *x, *present;        // (batch, time, channel), and (batch, time) with 0 for a missing step.
  float *gates, *outputs, *cells;  // (time, batch, 4 * unit), and twice (1 + time, batch, unit) from the zero state on.
  int64_t batch, steps, channels, units;

  Sequence(Call call, int saved)
      : x(call.data(0)), present(call.data(1)), gates(call.data(saved)), outputs(call.data(saved + 1)),
        cells(call.data(saved + 2)), batch(call.size(0, 0)), steps(call.size(0, 1)), channels(call.size(0, 2)),
        units(call.size(saved + 1, 2)) {}
};

// Further arguments: the weights (channel, 4 * unit) and (unit, 4 * unit), and the bias. Results: the sum of the
// outputs over the steps that are present, and the saved arrays.
void forward(Call call) {
  const Sequence s(call, 6);
  const int64_t units = s.units, width = 4 * units, state = s.batch * units;
  float* sums = call.zeros(5);
  for (int64_t i = 0; i < state; i++) s.outputs[i] = s.cells[i] = 0;

  for (int64_t t = 0; t < s.steps; t++) {
    float *gates = s.gates + 4 * t * state, *outputs = s.outputs + t * state, *cells = s.cells + t * state;
    for (int64_t example = 0; example < s.batch; example++)
      __builtin_memcpy(gates + example * width, call.data(4), width * sizeof(float));
    add_product({s.x + t * s.channels, s.batch, s.steps * s.channels, 1}, call.data(2), s.channels, width, gates);
    add_product({outputs, s.batch, units, 1}, call.data(3), units, width, gates);
    for (int64_t example = 0; example < s.batch; example++)
      for (int64_t unit = 0; unit < units; unit += kLanes) {
        const int64_t at = example * units + unit;
        Floats output = load(outputs + at), cell = load(cells + at);
        if (s.present[example * s.steps + t]) {
          Floats gate[4];
          UNROLL for (int i = 0; i < 4; i++) {
            float* place = gates + example * width + i * units + unit;
            store(place, gate[i] = i == 2 ? tanh(load(place)) : sigmoid(load(place)));
          }
          cell = gate[1] * cell + gate[0] * gate[2], output = gate[3] * tanh(cell);
          add_to(sums + at, output);
        }
        store(outputs + state + at, output), store(cells + state + at, cell);
      }
  }
}

// Further arguments: the saved arrays, the state's weights as (4 * unit, unit), and the gradient of the sum. Results:
// those of both weights, and each step's share of the bias's, because one long sum would lose precision.
void backward(Call call) {
  const Sequence s(call, 2);
  const int64_t units = s.units, width = 4 * units, state = s.batch * units;
  const float* d_sums = call.data(6);
  float *d_from_input = call.zeros(7), *d_from_state = call.zeros(8), *d_bias = call.zeros(9);
  float *d_outputs = (float*)scratch<0>(6 * state / kLanes), *d_cells = d_outputs + state, *d_gates = d_cells + state;

  for (int64_t t = s.steps - 1; t >= 0; t--) {
    const float *gates = s.gates + 4 * t * state, *cells = s.cells + t * state;
    for (int64_t example = 0; example < s.batch; example++)
      for (int64_t unit = 0; unit < units; unit += kLanes) {
        const int64_t at = example * units + unit, first = example * width + unit;
        Floats d[4] = {};
        if (s.present[example * s.steps + t]) {
          auto gate = [&](int i) { return load(gates + first + i * units); };
          const Floats write = gate(0), keep = gate(1), candidate = gate(2), read = gate(3);
          const Floats squashed = tanh(load(cells + state + at)), d_output = load(d_outputs + at) + load(d_sums + at);
          const Floats d_cell = load(d_cells + at) + d_output * read * (1 - squashed * squashed);
          d[0] = d_cell * candidate * write * (1 - write), d[1] = d_cell * load(cells + at) * keep * (1 - keep);
          d[2] = d_cell * write * (1 - candidate * candidate), d[3] = d_output * squashed * read * (1 - read);
          store(d_outputs + at, Floats{}), store(d_cells + at, d_cell * keep);
        }
        UNROLL for (int i = 0; i < 4; i++)
          store(d_gates + first + i * units, d[i]), add_to(d_bias + t * width + i * units + unit, d[i]);
      }
    add_product({d_gates, s.batch, width, 1}, call.data(5), width, units, d_outputs);
    add_product({s.x + t * s.channels, s.channels, 1, s.steps * s.channels}, d_gates, s.batch, width, d_from_input);
    add_product({s.outputs + t * state, units, 1, units}, d_gates, s.batch, width, d_from_state);
  }
}

}  // namespace

HANDLER(forward)
HANDLER(backward)
