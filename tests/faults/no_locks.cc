// With LD_PRELOAD, locks on files below NO_LOCKS_IN fail with NO_LOCKS_ERRNO, while the file NO_LOCKS_WHILE exists.
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static bool refuses(int descriptor) {
  char link[64], path[4096] = {};
  const char* folder = getenv("NO_LOCKS_IN");
  snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
  if (readlink(link, path, sizeof path - 1) < 0 || strncmp(path, folder, strlen(folder))) return false;
  if (access(getenv("NO_LOCKS_WHILE"), F_OK)) return false;
  errno = atoi(getenv("NO_LOCKS_ERRNO"));
  return true;
}

extern "C" int flock(int descriptor, int operation) {
  return refuses(descriptor) ? -1 : ((int (*)(int, int))dlsym(RTLD_NEXT, "flock"))(descriptor, operation);
}

#define REPLACE(name)                                                                                            \
  extern "C" int name(int descriptor, int command, ...) {                                                        \
    va_list rest;                                                                                                \
    va_start(rest, command);                                                                                     \
    void* argument = va_arg(rest, void*);                                                                        \
    va_end(rest);                                                                                                \
    bool locks = command == F_SETLK || command == F_SETLKW || command == F_OFD_SETLK || command == F_OFD_SETLKW; \
    if (locks && refuses(descriptor)) return -1;                                                                 \
    return ((int (*)(int, int, ...))dlsym(RTLD_NEXT, #name))(descriptor, command, argument);                     \
  }
REPLACE(fcntl)
REPLACE(fcntl64)
