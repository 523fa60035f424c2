// TSception's temporal block: filter, leaky ReLU and a mean over 8 samples, with nothing stored in between.
//
// A vector holds the same sample of several examples, so no step mixes its lanes. Filtering is Toom-Cook's F(4, 4):
// 4 outputs of 4 taps are A'((G w) * (B' x)), which takes 7 products instead of 16. The 7 are the values of a
// polynomial at 0, 1, -1, 2, -2, 1/2 and infinity. A longer filter is a sum of such pieces, each one block of 4 samples
// later, so they are added before A'. B' x serves every filter and scale, and the caller applies G.
//
// The weights' gradient is the transpose: A times the outputs' gradient, times the same B' x. The leaky ReLU adds only
// the signs of its inputs, of which the forward pass keeps a byte for each pool.
#include "kernel.h"

namespace {

constexpr int kPoints = 7, kPool = 8;
// 3 filters by 4 blocks or pieces are 12 sums, which leaves 4 of AVX2's 16 registers for their factors.
constexpr int kFilters = 3, kRun = 4;
constexpr int kChunk = 16;  // Pools whose gradients are kept at once, so that they stay in the first cache.

// The arguments that both passes begin with.
struct Block {
  const float *x, *weights, *examples;  // (channel, time, batch), (point, filter, piece) and (batch).
  const int32_t* scales;                // For each: its first piece, its pieces, its first pool and its pools.
  float slope;
  int64_t channels, samples, batch, filters, pieces, num_scales, blocks;
  std::vector<Floats> transformed;  // B' x as (point, block), of one channel of some examples.

  explicit Block(Call call)
      : x(call.data(0)), weights(call.data(1)), examples(call.data(2)), scales(call.data<int32_t>(3)),
        slope(*call.data(4)), channels(call.size(0, 0)), samples(call.size(0, 1)), batch(call.size(0, 2)),
        filters(call.size(1, 1)), pieces(call.size(1, 2)), num_scales(call.size(3, 0)),
        blocks(samples / 4 + 2 * kRun + 1), transformed(kPoints * blocks) {}

  void transform(int64_t channel, int64_t example) {
    for (int64_t block = 0; 4 * block < samples; block++) {
      Floats d[7], *u = &transformed[block];
      UNROLL for (int64_t i = 0, time = 4 * block; i < 7; i++, time++)
        d[i] = time < samples ? load(x + (channel * samples + time) * batch + example) : Floats{};
      // Each row holds the coefficients of the polynomial that is 0 at all the other finite points.
      // Those of p and -p are q (t + p) and q (t - p) with one q, and t q is q one sample later.
      auto ones = [&](int t) { return 2 * d[t + 1] - 4 * d[t + 2] - .5f * d[t + 3] + d[t + 4]; };
      auto twos = [&](int t) { return .5f * (d[t + 1] - d[t + 3]) - d[t + 2] + d[t + 4]; };
      u[1 * blocks] = ones(1) + ones(0), u[2 * blocks] = ones(1) - ones(0);
      u[3 * blocks] = twos(1) + 2 * twos(0), u[4 * blocks] = twos(1) - 2 * twos(0);
      Floats early = 4 * d[0] - 5 * d[2] + d[4], middle = 4 * d[1] - 5 * d[3] + d[5], late = 4 * d[2] - 5 * d[4] + d[6];
      u[0 * blocks] = middle - .5f * early;
      u[5 * blocks] = middle;
      u[6 * blocks] = late - .5f * middle;
    }
  }
};

// Further arguments: biases (scale, filter). Results: pooled (channel, filter, pool, batch), signs (channel,
// filter / 3, pool, batch), and the sums of the real examples' pooled values and of their squares (2, filter).
void forward(Call call) {
  Block b(call);
  const float* biases = call.data(5);
  float *pooled = call.data(6), *sums = call.data(8);
  int32_t* signs = call.data<int32_t>(7);
  const int64_t pools = call.size(6, 2);
  const float slope = b.slope;
  std::vector<double> moments(2 * b.filters);

  for (int64_t channel = 0; channel < b.channels; channel++)
    for (int64_t example = 0; example < b.batch; example += kLanes) {
      b.transform(channel, example);
      for (int64_t filter = 0; filter < b.filters; filter += kFilters) {
        Floats sum[kFilters] = {}, squares[kFilters] = {};
        for (const int32_t* scale = b.scales; scale < b.scales + 4 * b.num_scales; scale += 4)
          for (int64_t pool = 0; pool < scale[3]; pool += kRun / 2) {
            Floats products[kPoints][kFilters][kRun];
            for (int point = 0; point < kPoints; point++) {
              const float* w = b.weights + (point * b.filters + filter) * b.pieces + scale[0];
              const Floats* u = &b.transformed[point * b.blocks + 2 * pool];
              Floats acc[kFilters][kRun] = {};
              for (int64_t piece = 0; piece < scale[1]; piece++)
                UNROLL for (int run = 0; run < kRun; run++)
                  UNROLL for (int f = 0; f < kFilters; f++) acc[f][run] += w[f * b.pieces + piece] * u[piece + run];
              UNROLL for (int f = 0; f < kFilters; f++)
                UNROLL for (int run = 0; run < kRun; run++) products[point][f][run] = acc[f][run];
            }
            for (int own = 0; own < kRun / 2 && pool + own < scale[3]; own++) {
              const int64_t place = (scale[2] + pool + own) * b.batch + example;
              Ints bits = {};
              UNROLL for (int f = 0; f < kFilters; f++) {
                Floats all = {}, positive = {};
                UNROLL for (int run = 2 * own; run < 2 * own + 2; run++) {
                  auto at = [&](int point) { return products[point][f][run]; };
                  Floats one = at(1) + biases[(scale - b.scales) / 4 * b.filters + filter + f];  // It is in all four.
                  Floats even = one + at(2), odd = one - at(2), even2 = at(3) + at(4), odd2 = at(3) - at(4);
                  Floats z[4] = {at(0) + even + even2 + at(5), odd + 2 * odd2 + .5f * at(5),
                                 even + 4 * even2 + .25f * at(5), odd + 8 * odd2 + .125f * at(5) + at(6)};
                  UNROLL for (Floats value : z) {
                    Ints above = value > 0;  // -1 where it is true.
                    all += value;            // Through this sum, NaN reaches the result.
                    positive += (Floats)((Ints)value & above);
                    bits += bits - above;
                  }
                }
                Floats mean = slope / kPool * all + (1 - slope) / kPool * positive;
                store(pooled + (channel * b.filters + filter + f) * pools * b.batch + place, mean);
                sum[f] += mean, squares[f] += mean * mean;
              }
              store(signs + (channel * b.filters + filter) / kFilters * pools * b.batch + place, bits);
            }
          }
        for (int f = 0; f < kFilters; f++) {
          moments[filter + f] += total(sum[f] * load(b.examples + example));
          moments[b.filters + filter + f] += total(squares[f] * load(b.examples + example));
        }
      }
    }
  for (int64_t i = 0; i < 2 * b.filters; i++) sums[i] = moments[i];
}

// Further arguments: pooled, signs, and the gradients of pooled and of the sums. Results: those of weights and biases.
void backward(Call call) {
  Block b(call);
  const float *pooled = call.data(5), *d_pooled = call.data(7), *d_sums = call.data(8);
  const int32_t* signs = call.data<int32_t>(6);
  const int64_t pools = call.size(5, 2);
  const float slope = b.slope;
  std::vector<Floats> d_weights(kPoints * b.filters * b.pieces), d_biases(b.num_scales * b.filters);

  for (int64_t channel = 0; channel < b.channels; channel++)
    for (int64_t example = 0; example < b.batch; example += kLanes) {
      b.transform(channel, example);
      const Floats real = load(b.examples + example);
      for (int64_t filter = 0; filter < b.filters; filter += kFilters)
        for (const int32_t* scale = b.scales; scale < b.scales + 4 * b.num_scales; scale += 4)
          for (int64_t pool = 0; pool < scale[3]; pool += kChunk) {
            const int64_t count = scale[3] - pool < kChunk ? scale[3] - pool : kChunk;
            Floats d_products[kPoints][2 * kChunk][kFilters];
            UNROLL for (int f = 0; f < kFilters; f++) {
              const Floats offset = real * d_sums[filter + f], gain = real * 2 * d_sums[b.filters + filter + f];
              Floats d_bias = {};
              for (int64_t own = 0; own < count; own++) {
                const int64_t place = (scale[2] + pool + own) * b.batch + example;
                const int64_t value = (channel * b.filters + filter + f) * pools * b.batch + place;
                const Ints bits = load<Ints>(signs + (channel * b.filters + filter) / kFilters * pools * b.batch + place);
                const Floats high = (load(d_pooled + value) + offset + gain * load(pooled + value)) / kPool;
                const Floats low = slope * high;
                UNROLL for (int run = 0; run < 2; run++) {
                  Floats z[4];
                  UNROLL for (int i = 0; i < 4; i++)
                    z[i] = (bits & 1 << (kPool * (kFilters - f) - 1 - 4 * run - i)) == 0 ? low : high;
                  auto at = [&](int point) -> Floats& { return d_products[point][2 * own + run][f]; };
                  Floats even = z[0] + z[2], odd = z[1] + z[3], even2 = z[0] + 4 * z[2], odd2 = z[1] + 4 * z[3];
                  at(0) = z[0], at(1) = even + odd, at(2) = even - odd, at(3) = even2 + 2 * odd2, at(4) = even2 - 2 * odd2;
                  at(5) = z[0] + .5f * z[1] + .25f * z[2] + .125f * z[3], at(6) = z[3];
                  d_bias += even + odd;
                }
              }
              d_biases[(scale - b.scales) / 4 * b.filters + filter + f] += d_bias;
            }
            for (int point = 0; point < kPoints; point++)
              for (int64_t piece = 0; piece < scale[1]; piece += kRun) {
                const Floats* u = &b.transformed[point * b.blocks + 2 * pool + piece];
                Floats acc[kFilters][kRun] = {};
                for (int64_t block = 0; block < 2 * count; block++)
                  UNROLL for (int run = 0; run < kRun; run++)
                    UNROLL for (int f = 0; f < kFilters; f++) acc[f][run] += d_products[point][block][f] * u[block + run];
                Floats* d_w = &d_weights[(point * b.filters + filter) * b.pieces + scale[0] + piece];
                UNROLL for (int f = 0; f < kFilters; f++)
                  UNROLL for (int run = 0; run < kRun; run++) d_w[f * b.pieces + run] += acc[f][run];
              }
          }
    }
  for (size_t i = 0; i < d_weights.size(); i++) call.data(9)[i] = total(d_weights[i]);
  for (size_t i = 0; i < d_biases.size(); i++) call.data(10)[i] = total(d_biases[i]);
}

}  // namespace

HANDLER(forward)
HANDLER(backward)
