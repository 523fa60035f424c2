// TSception's temporal block: filter, leaky ReLU and a mean over 8 samples, with nothing stored in between.
//
// A vector holds the same sample of a group of examples. Filtering is Toom-Cook's F(4, 4): 4 outputs of 4 taps are
// A'((G w) * (B' x)), which takes 7 products instead of 16. The 7 are the values of a polynomial at 0, 1, -1, 2, -2,
// 1/2 and infinity. A longer filter is a sum of such pieces, each one block of 4 samples later, so they are added
// before A'. B' x serves every filter and scale, and the caller applies G.
//
// If the outputs have the gradient d, that of G w is the sum of (A d) * (B' x), which again takes 7 products.
#include "kernel.h"

namespace {

constexpr int kPoints = 7, kPool = 8, kFilters = 5;
constexpr int kWide = kLanes == 16 ? 4 : 2;  // A tile's columns. AVX-512 has twice as many registers.
constexpr int kRun = 8;                      // The pools whose A d stays in the first-level cache.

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

  // The blocks of B' x, with room for tiles that reach beyond the signal.
  int64_t blocks() const { return samples / 4 + 2 * kWide + 1; }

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

// The products of five filters with kWide blocks, added over the pieces.
struct Products {
  Floats at[kPoints][kFilters][kWide];

  // It stays apart from its caller, within whose loops GCC would run out of registers.
  __attribute__((noinline))
  Products(const float* weights, int64_t apart, const Floats* u, int64_t blocks, int64_t pieces) {
    for (int point = 0; point < kPoints; point++, weights += apart, u += blocks) {
      Tile<kFilters, kWide> tile;
      tile.add<float>({weights, kFilters, 1, kFilters}, {u, kWide, kLanes, kLanes}, pieces);
      tile.each(kFilters, kWide, [&](int f, int block, Floats sum) { at[point][f][block] = sum; });
    }
  }

  // Applies A' and the ReLU to a block. Returns the sum of its 4 outputs, and appends their signs.
  INLINE Floats activate(int f, int block, float bias, float slope, Bits& signs) const {
    auto p = [&](int point) { return at[point][f][block]; };
    const Floats one = p(1) + bias;  // It is in all four outputs.
    const Floats even = one + p(2), odd = one - p(2), even2 = p(3) + p(4), odd2 = p(3) - p(4);
    Floats z[4] = {(p(0) + p(5)) + (even + even2), odd + 2 * odd2 + .5f * p(5), even + 4 * even2 + .25f * p(5),
                   p(6) + odd + 8 * odd2 + .125f * p(5)};
    UNROLL for (int i = 0; i < 4; i++) {
      signs = 2 * signs - (Bits)(z[i] > 0);  // The comparison is -1 where it is true.
      const Floats low = slope * z[i];
      z[i] = z[i] > low ? z[i] : low;  // The slope is below 1.
    }
    return (z[0] + z[1]) + (z[2] + z[3]);
  }
};

// Further arguments: G w as (filter / 5, point, piece, 5), and biases (scale, filter). Results: the pooled maps; the
// signs, with 4 samples of 5 filters to a number; and the sums of the examples' pooled values and of their squares.
void forward(Call call) {
  const Block b(call, 6);
  const int64_t pieces = call.size(4, 2), blocks = b.blocks();
  std::vector<Floats> transformed(kPoints * blocks);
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
          for (int64_t first = 0; first < scale.pools; first += kWide / 2) {
            const Products products(weights, pieces * kFilters, &transformed[2 * first], blocks, scale.pieces);
            for (int pool = 0; pool < least(kWide / 2, scale.pools - first); pool++) {
              const int64_t place = (scale.first_pool + first + pool) * kLanes;
              Bits early = {}, late = {};
              UNROLL for (int f = 0; f < kFilters; f++) {
                const Floats sum = products.activate(f, 2 * pool, biases[f], b.slope, early) +
                                   products.activate(f, 2 * pool + 1, biases[f], b.slope, late);
                if (f < filters) store(pooled + f * apart + place, sum / kPool);
              }
              store(signs + 2 * place, early), store(signs + 2 * place + kLanes, late);
            }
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

// A d of five filters, for a run of pools.
struct Gradients {
  Floats at[kPoints][2 * kRun * kFilters + 1];  // The spare vector keeps the points in different sets of the cache.

  // Sets a block whose 4 outputs have the gradient g after the ReLU. Returns the sum of their gradients before it.
  INLINE Floats set(int f, int block, Floats g, float slope, Bits signs) {
    Floats d[4];
    UNROLL for (int i = 0; i < 4; i++) d[i] = (signs >> 4 * (kFilters - 1 - f) & 8 >> i) == 0 ? slope * g : g;
    auto p = [&](int point) -> Floats& { return at[point][block * kFilters + f]; };
    const Floats even = d[0] + d[2], odd = d[1] + d[3], even2 = d[0] + 4 * d[2], odd2 = d[1] + 4 * d[3];
    p(0) = d[0], p(2) = even - odd, p(3) = even2 + 2 * odd2, p(4) = even2 - 2 * odd2;
    p(5) = d[0] + .5f * d[1] + .25f * d[2] + .125f * d[3], p(6) = d[3];
    return p(1) = even + odd;
  }

  // Adds one point's products with B' x to the gradients (piece, filter).
  __attribute__((noinline))
  void correlate(int point, const Floats* u, int64_t blocks, Floats* to, int64_t pieces) const {
    for (int64_t first = 0; first < pieces; first += kWide, to += kWide * kFilters) {
      Tile<kFilters, kWide> tile;
      tile.add<Floats>({at[point], kFilters, kLanes, kFilters * kLanes}, {u + first, kWide, kLanes, kLanes}, blocks);
      tile.each(kFilters, pieces - first, [&](int f, int piece, Floats sum) { to[piece * kFilters + f] += sum; });
    }
  }
};

// Further arguments: the pooled maps, the signs, and the gradients of the maps and of the sums. Results: those of G w
// and of the biases.
void backward(Call call) {
  const Block b(call, 4);
  const int64_t pieces = call.size(8, 2), blocks = b.blocks(), apart = b.place(0, 0, 1, 0);
  std::vector<Floats> transformed(kPoints * blocks), d_pieces(b.fives * kPoints * pieces * kFilters);
  std::vector<Floats> d_biases(b.num_scales * b.fives * kFilters);

  for (int64_t channel = 0; channel < b.channels; channel++)
    for (int64_t group = 0; group < b.groups; group++) {
      transform(b.signal(channel, group), b.samples, b.groups * kLanes, transformed.data(), blocks);
      const Floats real = load(b.examples + group * kLanes);
      // How far the next group lies ahead, in an array with this many rows for each channel.
      auto ahead = [&](int64_t rows) {
        return group + 1 < b.groups ? b.place(0, 0, 0, 1) : channel + 1 < b.channels ? b.place(1, rows, 0, -group) : 0;
      };
      for (int64_t filter = 0; filter < b.filters; filter += kFilters)
        for (int64_t index = 0; index < b.num_scales; index++) {
          const Scale scale = b.scales[index];
          for (int64_t first = 0; first < scale.pools; first += kRun) {
            const int64_t pools = least(kRun, scale.pools - first), filters = least(kFilters, b.filters - filter);
            const int64_t start = (scale.first_pool + first) * kLanes;
            const int64_t place = b.place(channel, b.filters, filter, group) + start;
            const float *pooled = call.data(4) + place, *d_pooled = call.data(6) + place;
            const float* signs = call.data(5) + 2 * (b.place(channel, b.fives, filter / kFilters, group) + start);
            Gradients gradients;
            UNROLL for (int f = 0; f < kFilters; f++) {
              const int64_t row = least(f, filters - 1);  // The caller drops the gradients of filters that are padding.
              const float* d_sums = call.data(7) + filter + row;
              const Floats offset = real * d_sums[0], gain = real * 2 * d_sums[b.filters];
              Floats d_bias = {};
              for (int pool = 0; pool < pools; pool++) {
                const int64_t at = row * apart + pool * kLanes;
                const Floats g = (load(d_pooled + at) + offset + gain * load(pooled + at)) / kPool;
                UNROLL for (int block : {2 * pool, 2 * pool + 1})
                  d_bias += gradients.set(f, block, g, b.slope, load<Bits>(signs + block * kLanes));
              }
              d_biases[index * b.fives * kFilters + filter + f] += d_bias;
            }
            for (int point = 0; point < kPoints; point++) {
              // A little is prefetched before each product, so that memory and arithmetic work at the same time.
              if (point < filters)
                for (const float* rows : {pooled, d_pooled})
                  prefetch(rows + point * apart + ahead(b.filters), pools * kLanes);
              if (point == kFilters) prefetch(signs + 2 * ahead(b.fives), 2 * pools * kLanes);
              Floats* to = &d_pieces[(filter * kPoints + point * kFilters) * pieces + scale.first_piece * kFilters];
              gradients.correlate(point, &transformed[point * blocks + 2 * first], 2 * pools, to, scale.pieces);
            }
          }
        }
    }
  for (size_t i = 0; i < d_pieces.size(); i++) call.data(8)[i] = total(d_pieces[i]);
  for (size_t i = 0; i < d_biases.size(); i++) call.data(9)[i] = total(d_biases[i]);
}

}  // namespace

HANDLER(forward)
HANDLER(backward)
