// What the CPU kernels share: SIMD vectors, register tiles of matrix products, and the entry point for XLA.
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

// Nothing is assumed of an array's alignment or type.
template <class Value>
struct __attribute__((packed, may_alias)) Unaligned {
  Value value;
};

template <class Value = Floats>
INLINE Value load(const void* from) {
  return ((const Unaligned<Value>*)from)->value;
}

template <class Value>
INLINE void store(void* to, Value value) {
  ((Unaligned<Value>*)to)->value = value;
}

INLINE void add_to(float* to, Floats vector) { store(to, load(to) + vector); }

// Prefetches floats whose use the hardware would not predict.
INLINE void prefetch(const float* from, int64_t count) {
  for (int64_t i = 0; i < count; i += 16) __builtin_prefetch(from + i);
}

// Where a value has several uses, GCC may load it for each, and the loads then take longer than the arithmetic.
template <class Value>
INLINE Value in_register(Value value) {
#if defined(__AVX__) && !defined(LANES)
  if constexpr (sizeof value > sizeof(float)) asm("" : "+v"(value));
#endif
  return value;
}

INLINE float total(Floats vector) {
  Four sum = {vector[0], vector[1], vector[2], vector[3]};
  UNROLL for (int i = 4; i < kLanes; i += 4) sum += Four{vector[i], vector[i + 1], vector[i + 2], vector[i + 3]};
  sum += Four{sum[2], sum[3], sum[2], sum[3]};
  return sum[0] + sum[1];
}

// Returns zeros in the thread's buffer of this number, which lasts from call to call. Megabytes that each call freed
// could go back to the system, and fetching them again can take twenty times as long as the arithmetic.
template <int kBuffer>
Floats* scratch(int64_t count) {
  thread_local std::vector<Floats> buffer;
  buffer.assign(count, Floats{});
  return buffer.data();
}

// `count` rows that begin `apart` floats from each other. Within a row, one value follows another after `step`.
struct Rows {
  const void* first;
  int64_t count, apart, step = kLanes;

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
      UNROLL for (int n = 0; n < N; n++) vectors[n] = in_register(load(right[n] + k * b.step));
      UNROLL for (int m = 0; m < M; m++) {
        const Factor factor = in_register(load<Factor>(left[m] + k * a.step));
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

// Adds the dot product of row m of a and row n of b to to[m * apart + n], for up to 5 by 2 rows of vectors.
// It stays apart from its callers, within whose loops GCC would run out of registers.
template <class Number>
__attribute__((noinline)) void dots(const Rows& a, const Rows& b, int64_t vectors, Number* to, int64_t apart) {
  Tile<> tile;
  tile.add<Floats>({a.first, a.count, a.apart, kLanes}, {b.first, b.count, b.apart, kLanes}, vectors);
  tile.each(a.count, b.count, [&](int m, int n, Floats sum) { to[m * apart + n] += total(sum); });
}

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

// Copies column j of a matrix to line(j), for each j in turn. It goes in squares of 16, so that whole cache lines move.
template <class Line>
void transpose(const float* from, int64_t rows, int64_t columns, int64_t apart, Line line) {
  for (int64_t column = 0; column < columns; column += 16) {
    const int64_t width = least(16, columns - column);
    float* lines[16];
    for (int j = 0; j < width; j++) lines[j] = line(column + j);
    for (int64_t row = 0; row < rows; row += 16) {
      const int64_t height = least(16, rows - row);
      const float* square = from + row * apart + column;
      if (width % 4 || height % 4) {
        for (int j = 0; j < width; j++)
          for (int i = 0; i < height; i++) store(lines[j] + row + i, load<float>(square + i * apart + j));
        continue;
      }
      for (int j = 0; j < width; j += 4)
        for (int i = 0; i < height; i += 4) {
          Four v[4];
          UNROLL for (int k = 0; k < 4; k++) v[k] = load<Four>(square + (i + k) * apart + j);
          UNROLL for (int round = 0; round < 2; round++) {  // Interleaving the halves twice transposes.
            const Four p = v[0], q = v[1], r = v[2], s = v[3];
            v[0] = Four{p[0], r[0], p[1], r[1]}, v[1] = Four{p[2], r[2], p[3], r[3]};
            v[2] = Four{q[0], s[0], q[1], s[1]}, v[3] = Four{q[2], s[2], q[3], s[3]};
          }
          UNROLL for (int k = 0; k < 4; k++) store(lines[j + k] + row + i, v[k]);
        }
    }
  }
}

// From (a, b, c) to (c, b, a), which XLA would do one float at a time.
void reverse_axes(Call call) {
  const int64_t rows = call.size(0, 0), middle = call.size(0, 1), last = call.size(0, 2);
  int64_t b = 0, c = 0;
  transpose(call.data(0), rows, middle * last, middle * last, [&, to = call.data(1)](int64_t) {
    if (c == last) c = 0, b++;
    return to + (c++ * middle + b) * rows;
  });
}

}  // namespace

#define HANDLER(name) \
  extern "C" XLA_FFI_Error* handle_##name(XLA_FFI_CallFrame* frame) { return handle(frame, name); }

HANDLER(reverse_axes)
