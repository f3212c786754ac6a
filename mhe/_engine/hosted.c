/* The engine, with the clock that an operating system gives it, and the calls that Python makes most. */
#define _POSIX_C_SOURCE 200112L
#define _DARWIN_C_SOURCE
#include <time.h>

#include "engine.c"
#include "builtins.c"

#ifdef _WIN32
/* Declared here, since the macros of windows.h clash with the engine's names. */
__declspec(dllimport) int QueryPerformanceCounter(long long *), QueryPerformanceFrequency(long long *);

double host_clock(void) {
    long long ticks, per_second;
    QueryPerformanceCounter(&ticks), QueryPerformanceFrequency(&per_second);
    return (double)ticks / (double)per_second;
}
#else
double host_clock(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}
#endif
