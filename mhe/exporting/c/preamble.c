/* $mark
 *
 * The model, the engine, this estimator's memory, and the calls that the header declares. */
#include <math.h>
#include <stddef.h>
#include <string.h>

#include "exported.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(_M_FP_FAST)
#error "NaN marks a missing reading and a failure, so this file must be compiled without fast math"
#endif
typedef char double_must_have_64_bits[sizeof(double) == 8 ? 1 : -1];

/* Which functions are used depends on the sizes and on the processor. */
#ifdef __GNUC__
#define INTERNAL static __attribute__((unused))
#define OUT_OF_LINE __attribute__((noinline))
#else
#define INTERNAL static
#define OUT_OF_LINE
#endif
