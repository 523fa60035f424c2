// TSception's temporal block: filter, leaky ReLU and a mean over 8 samples, with nothing stored in between.
//
// Forward, a vector holds the same sample of a group of examples. Filtering is Toom-Cook's F(4, 4): 4 outputs of 4 taps
// are A'((G w) * (B' x)), which takes 7 products instead of 16. The 7 are the values of a polynomial at 0, 1, -1, 2,
// -2, 1/2 and infinity. A longer filter is a sum of such pieces, each one block of 4 samples later, so they are added
// before A'. B' x serves every filter and scale, and the caller applies G.
//
// Backward, a vector holds neighbouring taps. The outputs t to t + 3 lie in one pool, so they share a gradient g but
// for the ReLU's slopes s. They add g (s[0] x[t + k] + ... + s[3] x[t + k + 3]) to the gradient of tap k. There are only
// 16 patterns of s, so that sum is tabulated once for all filters and scales, and 4 products become 1.
#include "kernel.h"

namespace {

constexpr int kPoints = 7, kPool = 8, kFilters = 5;
constexpr int kFacts = kFilters + 2;  // Values per pool: the g of five filters, and their signs in each half.

typedef uint32_t Bits __attribute__((vector_size(4 * kLanes)));

struct Scale {
  int32_t first_piece, pieces, first_pool, pools;
};

// The arguments that both passes begin with, and the shape (channel, filter, group, pool, lane) of the pooled maps.
struct Block {
  const float *x, *examples;  // (channel, time, batch), and the weight of each example.
  const Scale* scales;
  float slope;
  int64_t samples, num_scales, channels, filters, fives, groups, pools;

  Block(Call call, int pooled)
      : x(call.data(0)), examples(call.data(1)), scales(call.data<Scale>(2)), slope(*call.data(3)),
        samples(call.size(0, 1)), num_scales(call.size(2, 0)), channels(call.size(pooled, 0)),
        filters(call.size(pooled, 1)), fives((filters + kFilters - 1) / kFilters), groups(call.size(pooled, 2)),
        pools(call.size(pooled, 3)) {}

  const float* signal(int64_t channel, int64_t group) const { return x + (channel * samples * groups + group) * kLanes; }

  // Where a group's pools begin, in an array with this many rows for each channel.
  int64_t place(int64_t channel, int64_t rows, int64_t row, int64_t group) const {
    return ((channel * rows + row) * groups + group) * pools * kLanes;
  }
};

// Writes B' x as (point, block).
void transform(const float* x, int64_t samples, int64_t apart, Floats* u, int64_t blocks) {
  for (int64_t first = 0; first < samples; first += 4, u++) {
    Floats d[7];
    UNROLL for (int i = 0; i < 7; i++) d[i] = first + i < samples ? load(x + (first + i) * apart) : Floats{};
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

// Further arguments: G w as (filter / 5, point, piece, 5), and biases (scale, filter). Results: the pooled maps; the
// signs, with 4 samples of 5 filters to a number; and the sums of the examples' pooled values and of their squares.
void forward(Call call) {
  const Block b(call, 6);
  const int64_t pieces = call.size(4, 2), blocks = b.samples / 4 + 3;
  std::vector<Floats> transformed(kPoints * blocks);
  const float low = b.slope / kPool, high = (1 - b.slope) / kPool;
  std::vector<double> moments(2 * b.filters);

  for (int64_t channel = 0; channel < b.channels; channel++)
    for (int64_t group = 0; group < b.groups; group++) {
      transform(b.signal(channel, group), b.samples, b.groups * kLanes, transformed.data(), blocks);
      const Floats real = load(b.examples + group * kLanes);
      for (int64_t filter = 0; filter < b.filters; filter += kFilters) {
        const int64_t filters = least(kFilters, b.filters - filter), apart = b.place(0, 0, 1, 0);
        float* pooled = call.data(6) + b.place(channel, b.filters, filter, group);
        uint32_t* signs = call.data<uint32_t>(7) + 2 * b.place(channel, b.fives, filter / kFilters, group);
        for (int64_t index = 0; index < b.num_scales; index++) {
          const Scale scale = b.scales[index];
          const float* biases = call.data(5) + index * b.fives * kFilters + filter;
          const float* weights = call.data(4) + filter * kPoints * pieces + scale.first_piece * kFilters;
          for (int64_t pool = 0; pool < scale.pools; pool++) {
            Floats products[kPoints][kFilters][2];
            for (int point = 0; point < kPoints; point++) {
              Tile<> tile;
              tile.add<float>({weights + point * pieces * kFilters, kFilters, 1, kFilters},
                              {&transformed[point * blocks + 2 * pool], 2, kLanes, kLanes}, scale.pieces);
              tile.each(kFilters, 2, [&](int f, int half, Floats sum) { products[point][f][half] = sum; });
            }
            const int64_t place = (scale.first_pool + pool) * kLanes;
            Bits bits[2] = {};
            UNROLL for (int f = 0; f < kFilters; f++) {
              Floats all[2], positive[2];
              UNROLL for (int half = 0; half < 2; half++) {
                auto at = [&](int point) { return products[point][f][half]; };
                const Floats one = at(1) + biases[f];  // It is in all four outputs.
                const Floats even = one + at(2), odd = one - at(2), even2 = at(3) + at(4), odd2 = at(3) - at(4);
                const Floats z[4] = {(at(0) + at(5)) + (even + even2), odd + 2 * odd2 + .5f * at(5),
                                     even + 4 * even2 + .25f * at(5), at(6) + odd + 8 * odd2 + .125f * at(5)};
                auto above = [&](int i) { return (Bits)(z[i] > 0); };  // -1 where it is true.
                auto part = [&](int i) { return (Floats)((Bits)z[i] & above(i)); };
                all[half] = (z[0] + z[1]) + (z[2] + z[3]);  // Through this sum, NaN reaches the result.
                positive[half] = (part(0) + part(1)) + (part(2) + part(3));
                bits[half] = bits[half] * 16 - (((above(0) * 2 + above(1)) * 2 + above(2)) * 2 + above(3));
              }
              const Floats mean = low * (all[0] + all[1]) + high * (positive[0] + positive[1]);
              if (f < filters) store(pooled + f * apart + place, mean);
            }
            store(signs + 2 * place, bits[0]), store(signs + 2 * place + kLanes, bits[1]);
          }
        }
        for (int f = 0; f < filters; f++) {
          Floats sum = {}, squares = {};
          for (int64_t pool = 0; pool < b.pools; pool++) {
            const Floats value = load(pooled + f * apart + pool * kLanes);
            sum += value, squares += value * value;
          }
          moments[filter + f] += total(sum * real), moments[b.filters + filter + f] += total(squares * real);
        }
      }
    }
  for (int64_t i = 0; i < 2 * b.filters; i++) call.data(8)[i] = moments[i];
}

// Writes the sums of four neighbouring samples under each pattern of slopes, as (pattern, time).
void tabulate(const float* x, float slope, float* table, int64_t length) {
  for (int64_t t = 0; t < length; t += kLanes) {
    Floats pairs[2][4];
    UNROLL for (int pair = 0; pair < 2; pair++) {
      const Floats p = load(x + t + 2 * pair), q = load(x + t + 2 * pair + 1);
      pairs[pair][0] = slope * (p + q), pairs[pair][1] = slope * p + q, pairs[pair][2] = p + slope * q, pairs[pair][3] = p + q;
    }
    UNROLL for (int signs = 0; signs < 16; signs++)
      store(table + signs * length + t, pairs[0][signs / 4] + pairs[1][signs % 4]);
  }
}

// One half of each of a scale's pools, for five filters.
struct Lookup {
  const float *table, *facts;
  float* d_weights;
  int64_t length, pools, taps, half;

  // Adds to N vectors of taps of M filters. A wide tile loads the least besides the table.
  template <int M, int N>
  __attribute__((noinline)) void add(int first_filter, int64_t tap) const {
    Tile<M, N> tile;
    const float* pool_facts = facts;
    for (const float *at = table + tap, *end = at + kPool * pools; at < end; at += kPool, pool_facts += kFacts) {
      const uint32_t signs = load<uint32_t>(pool_facts + kFilters + half) >> 4 * (kFilters - first_filter - M);
      UNROLL for (int m = 0; m < M; m++) {
        const float *row = at + (signs >> 4 * (M - 1 - m) & 15) * length, g = pool_facts[first_filter + m];
        UNROLL for (int n = 0; n < N; n++) tile.at[m][n] += g * load(row + n * kLanes);
      }
    }
    tile.each(M, N, [to = d_weights + first_filter * taps + tap, apart = taps](int m, int n, Floats sum) {
      add_to(to + m * apart + n * kLanes, sum);
    });
  }

  void add_all(int64_t count) const {
    int64_t tap = 0;
    for (; tap + 6 * kLanes < count; tap += 8 * kLanes)
      for (int f = 0; f < kFilters; f++) add<1, 8>(f, tap);
    for (; tap + 2 * kLanes < count; tap += 4 * kLanes) add<3, 4>(0, tap), add<2, 4>(3, tap);
    if (tap < count) add<5, 2>(0, tap);
  }
};

// Further arguments: the pooled maps, the signs, and the gradients of the maps and of the sums. Results: those of the
// weights (filter, tap), with room for a multiple of 32 taps at each scale, and of the biases.
void backward(Call call) {
  const Block b(call, 4);
  const int64_t taps = call.size(8, 1), length = (b.samples / kLanes + 3) * kLanes, count = b.fives * b.pools;
  // Each pool's g and signs for a group, and their transpose, with a row for each example.
  const int64_t size = (count * kFacts + 15) / 16 * 16 + 16;
  std::vector<Floats> facts(size), d_biases(b.num_scales * b.fives * kFilters), tables(16 * length / kLanes);
  std::vector<float> example_facts(kLanes * size), signals(kLanes * (length + kPool));
  float *d_weights = call.zeros(8), *table = (float*)tables.data();

  for (int64_t channel = 0; channel < b.channels; channel++)
    for (int64_t group = 0; group < b.groups; group++) {
      const Floats real = load(b.examples + group * kLanes);
      for (int64_t filter = 0; filter < b.filters; filter += kFilters) {
        const uint32_t* signs = call.data<uint32_t>(5) + 2 * b.place(channel, b.fives, filter / kFilters, group);
        Floats* to = &facts[filter / kFilters * b.pools * kFacts];
        for (int64_t pool = 0; pool < b.pools; pool++)
          UNROLL for (int half = 0; half < 2; half++) to[pool * kFacts + kFilters + half] = load(signs + (2 * pool + half) * kLanes);
        for (int f = 0; f < least(kFilters, b.filters - filter); f++) {
          const int64_t place = b.place(channel, b.filters, filter + f, group);
          const float *pooled = call.data(4) + place, *d_pooled = call.data(6) + place, *d_sums = call.data(7) + filter + f;
          const Floats offset = real * d_sums[0], gain = real * 2 * d_sums[b.filters];
          for (int64_t index = 0; index < b.num_scales; index++) {
            Floats all = {}, positive = {};
            for (int64_t pool = b.scales[index].first_pool, end = pool + b.scales[index].pools; pool < end; pool++) {
              const Floats g = (load(d_pooled + pool * kLanes) + offset + gain * load(pooled + pool * kLanes)) / kPool;
              auto four = [&](int half) { return load<Bits>(signs + (2 * pool + half) * kLanes) >> 4 * (kFilters - 1 - f) & 15; };
              Bits ones = four(0) | four(1) << 4;  // Counted in pairs, then in fours, then all.
              ones -= ones >> 1 & 0x55, ones = (ones & 0x33) + (ones >> 2 & 0x33), ones = (ones + (ones >> 4)) & 15;
              to[pool * kFacts + f] = g, all += g, positive += g * __builtin_convertvector((Ints)ones, Floats);
            }
            d_biases[index * b.fives * kFilters + filter + f] += kPool * b.slope * all + (1 - b.slope) * positive;
          }
        }
      }
      transpose((float*)facts.data(), size - 16, kLanes, kLanes, [&](int64_t lane) { return &example_facts[lane * size]; });
      transpose(b.signal(channel, group), b.samples, kLanes, b.groups * kLanes,
                [&](int64_t lane) { return &signals[lane * (length + kPool)]; });

      for (int lane = 0; lane < kLanes; lane++)
        for (int half = 0; half < 2; half++) {
          // Prefetches a part of the next group's gradients in each iteration.
          for (int64_t filter = 0; filter < b.filters && group + 1 < b.groups; filter++)
            for (int array : {4, 6})
              prefetch(call.data(array) + b.place(channel, b.filters, filter, group + 1) + (2 * lane + half) * b.pools / 2, b.pools / 2);
          tabulate(&signals[lane * (length + kPool) + 4 * half], b.slope, table, length);
          for (int64_t five = 0; five < b.fives; five++)
            for (const Scale* scale = b.scales; scale < b.scales + b.num_scales; scale++) {
              const float* scale_facts = &example_facts[lane * size + (five * b.pools + scale->first_pool) * kFacts];
              float* to = d_weights + five * kFilters * taps + 4 * scale->first_piece;
              Lookup{table, scale_facts, to, length, scale->pools, taps, half}.add_all(4 * scale->pieces);
            }
        }
    }
  // A tile may have written to the padding taps.
  for (int64_t filter = 0; filter < b.fives * kFilters; filter++)
    for (const Scale* scale = b.scales; scale < b.scales + b.num_scales; scale++)
      for (int64_t tap = 4 * (scale->first_piece + scale->pieces); tap % 32; tap++) d_weights[filter * taps + tap] = 0;
  for (size_t i = 0; i < d_biases.size(); i++) call.data(9)[i] = total(d_biases[i]);
}

}  // namespace

HANDLER(forward)
HANDLER(backward)
