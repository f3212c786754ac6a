/* The engine, with the clock that an operating system gives it. */
#define _POSIX_C_SOURCE 200112L
#define _DARWIN_C_SOURCE
#include <time.h>

#include "engine.c"

double host_clock(void) {
    struct timespec now;
#ifdef _WIN32
    timespec_get(&now, TIME_UTC);
#else
    clock_gettime(CLOCK_MONOTONIC, &now);
#endif
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}
