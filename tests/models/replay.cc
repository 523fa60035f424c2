// Calls a kernel's handlers without XLA, with each array in an allocation of its own, which a sanitiser can guard.
//
// A call on standard input is a handler's name, its numbers of arguments and of results, each array's rank and sizes,
// a newline, and the arguments' bytes. The results' bytes go to standard output. With an argument, the exit status
// is the number of lanes.
#include <dlfcn.h>

#include <cstdio>
#include <vector>

#include "xla/ffi/api/c_api.h"

extern "C" const int lanes;

int main(int words, char**) {
  if (words > 1) return lanes;
  char name[100];
  int arguments, results;
  while (scanf("%99s %d %d", name, &arguments, &results) == 3) {
    const int count = arguments + results;
    std::vector<std::vector<int64_t>> shapes(count);
    std::vector<std::vector<int32_t>> arrays(count);
    std::vector<XLA_FFI_Buffer> buffers(count);
    std::vector<void*> pointers(count);
    for (int i = 0; i < count; i++) {
      long rank, size = 1, length;
      if (scanf("%ld", &rank) != 1) return 1;
      for (int axis = 0; axis < rank && scanf("%ld", &length) == 1; axis++) shapes[i].push_back(length), size *= length;
      arrays[i] = std::vector<int32_t>(size, -1);  // As a float this is NaN, which shows what was never written.
      buffers[i].data = arrays[i].data(), buffers[i].rank = rank, buffers[i].dims = shapes[i].data();
      pointers[i] = &buffers[i];
    }
    getchar();
    for (int i = 0; i < arguments; i++)
      if (fread(arrays[i].data(), 4, arrays[i].size(), stdin) != arrays[i].size()) return 1;
    XLA_FFI_CallFrame frame = {};
    frame.args.size = arguments, frame.args.args = pointers.data();
    frame.rets.size = results, frame.rets.rets = pointers.data() + arguments;
    ((XLA_FFI_Handler*)dlsym(RTLD_DEFAULT, name))(&frame);
    for (int i = arguments; i < count; i++) fwrite(arrays[i].data(), 4, arrays[i].size(), stdout);
  }
}
