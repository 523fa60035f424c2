// What the CPU kernels share: a vector as wide as the processor's, a tile of a product, and the way in from XLA.
#include <cstdint>
#include <vector>

#include "xla/ffi/api/c_api.h"  // XLA's C++ header would take five times as long to compile.

#if defined(LANES)  // So that any processor can test any width.
constexpr int kLanes = LANES;
#elif defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

extern "C" const int lanes = kLanes;

typedef float Floats __attribute__((vector_size(4 * kLanes)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes)));
typedef float Four __attribute__((vector_size(16)));

#define UNROLL _Pragma("GCC unroll 16")
#define INLINE inline __attribute__((always_inline))

namespace {

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

// Nothing is assumed of an array's alignment.
template <class Vector = Floats, class Number>
INLINE Vector load(const Number* from) {
  Vector vector;
  __builtin_memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class Vector, class Number>
INLINE void store(Number* to, Vector vector) {
  __builtin_memcpy(to, &vector, sizeof vector);
}

INLINE float total(Floats vector) {
  Four sum = {vector[0], vector[1], vector[2], vector[3]};
  UNROLL for (int i = 4; i < kLanes; i += 4) sum += Four{vector[i], vector[i + 1], vector[i + 2], vector[i + 3]};
  sum += Four{sum[2], sum[3], sum[2], sum[3]};
  return sum[0] + sum[1];
}

// `count` rows that begin `apart` floats from each other. Within a row, one value follows another after `step`.
struct Rows {
  const void* first;
  int64_t count, apart, step;

  // A tile that reaches beyond the last row reads that again, and its caller drops those sums.
  INLINE const float* operator[](int row) const { return (const float*)first + least(row, count - 1) * apart; }
};

// Sums that stay in registers. Ten of them hide the delay of a multiply-add, and leave AVX2 registers for the factors.
template <int M = 5, int N = 2>
struct Tile {
  Floats at[M][N] = {};

  // Adds a[m][k] * b[n][k] over k. The values of b are vectors, and those of a are vectors or single floats.
  template <class Factor>
  INLINE void add(Rows a, Rows b, int64_t length) {
    const float *left[M], *right[N];
    UNROLL for (int m = 0; m < M; m++) left[m] = a[m];
    UNROLL for (int n = 0; n < N; n++) right[n] = b[n];
    for (int64_t k = 0; k < length; k++) {
      Floats vectors[N];
      UNROLL for (int n = 0; n < N; n++) vectors[n] = load(right[n] + k * b.step);
      UNROLL for (int m = 0; m < M; m++) {
        const Factor factor = load<Factor>(left[m] + k * a.step);
        UNROLL for (int n = 0; n < N; n++) at[m][n] += factor * vectors[n];
      }
    }
  }

  // Calls use(m, n, sum) for the first rows and columns.
  template <class Use>
  INLINE void each(int64_t rows, int64_t columns, Use use) const {
    UNROLL for (int m = 0; m < M; m++)
      UNROLL for (int n = 0; n < N; n++)
        if (m < rows && n < columns) use(m, n, at[m][n]);
  }
};

// A call's arguments and then its results, all in row-major order.
struct Call {
  XLA_FFI_CallFrame* frame;

  XLA_FFI_Buffer* buffer(int index) const {
    const int arguments = frame->args.size;
    return (XLA_FFI_Buffer*)(index < arguments ? frame->args.args[index] : frame->rets.rets[index - arguments]);
  }
  template <class Number = float>
  Number* data(int index) const {
    return (Number*)buffer(index)->data;
  }
  int64_t size(int index, int axis) const { return buffer(index)->dims[axis]; }

  // Returns a result that is to be added up.
  float* zeros(int index) const {
    int64_t count = 1;
    for (int axis = 0; axis < buffer(index)->rank; axis++) count *= size(index, axis);
    return (float*)__builtin_memset(data(index), 0, count * sizeof(float));
  }
};

// XLA calls a handler once without arrays, to ask which version of its interface it was built for.
XLA_FFI_Error* handle(XLA_FFI_CallFrame* frame, void (*kernel)(Call)) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    metadata->traits = 0;
  } else {
    kernel(Call{frame});
  }
  return nullptr;
}

// From (a, b, c) to (c, b, a), in squares of 16 so that whole cache lines move. XLA would move single floats.
void reverse_axes(Call call) {
  const float* from = call.data(0);
  float* to = call.data(1);
  const int64_t rows = call.size(0, 0), middle = call.size(0, 1), last = call.size(0, 2), columns = middle * last;
  for (int64_t column = 0, b = 0, c = 0; column < columns; column += 16) {
    const int64_t width = least(16, columns - column);
    float* lines[16];
    for (int j = 0; j < width; j++) {
      lines[j] = to + (c * middle + b) * rows;
      if (++c == last) c = 0, b++;
    }
    for (int64_t row = 0; row < rows; row += 16) {
      const int64_t height = least(16, rows - row);
      const float* square = from + row * columns + column;
      if (width % 4 || height % 4) {
        for (int j = 0; j < width; j++)
          for (int i = 0; i < height; i++) lines[j][row + i] = square[i * columns + j];
        continue;
      }
      Four turned[16][4];
      for (int i = 0; i < height; i += 4)
        for (int j = 0; j < width; j += 4) {
          Four v[4];
          UNROLL for (int k = 0; k < 4; k++) v[k] = load<Four>(square + (i + k) * columns + j);
          UNROLL for (int round = 0; round < 2; round++) {  // Interleaving the halves twice transposes.
            const Four p = v[0], q = v[1], r = v[2], s = v[3];
            v[0] = Four{p[0], r[0], p[1], r[1]}, v[1] = Four{p[2], r[2], p[3], r[3]};
            v[2] = Four{q[0], s[0], q[1], s[1]}, v[3] = Four{q[2], s[2], q[3], s[3]};
          }
          UNROLL for (int k = 0; k < 4; k++) turned[j + k][i / 4] = v[k];
        }
      for (int j = 0; j < width; j++)
        UNROLL for (int i = 0; i < 4; i++)
          if (4 * i < height) store(lines[j] + row + 4 * i, turned[j][i]);
    }
  }
}

}  // namespace

#define HANDLER(name) \
  extern "C" XLA_FFI_Error* handle_##name(XLA_FFI_CallFrame* frame) { return handle(frame, name); }

HANDLER(reverse_axes)
