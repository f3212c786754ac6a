/* What the C files share. Functions that can fail return 1 on success.
 *
 * STATES and OUTPUTS (which counts EQUALITIES in) fix the sizes of a small model, so that every loop unrolls. Where
 * they are 0, the sizes are read at run time.
 * They and every threshold are macros, which Python defines from its own constants. */
#include <math.h>
#include <string.h>

#include "structures.h"
#include "vectors.h"

#if defined(__GNUC__) && defined(__OPTIMIZE__)
#define INLINE static inline __attribute__((always_inline))
#define OUTLINED __attribute__((noinline))
#define UNREACHABLE __builtin_unreachable()
#else
#define INLINE static inline
#define OUTLINED
#define UNREACHABLE (void)0
#endif

#define SIZE_N(algebra) (STATES ? STATES : (algebra).n)
#define SIZE_NY(algebra) (STATES ? OUTPUTS - EQUALITIES : (algebra).ny)
#define SIZE_NM(algebra) (STATES ? OUTPUTS : (algebra).nm)
#define RANGE(k, first, last) for (Count k = (first); k < (last); k++)
#if STATES && STATES <= 7
#define EACH(i, count) UNROLL("GCC unroll 7") RANGE(i, 0, count)
#define ACROSS(i, count) EACH(i, count)
#else
#define EACH(i, count) RANGE(i, 0, count)
/* A loop whose steps are independent. A vector that is read back from scalar stores would stall the processor. */
#define ACROSS(i, count) _Pragma("omp simd") RANGE(i, 0, count)
#endif

/* These go with a Window named w. */
#define N SIZE_N(w->algebra)
#define NY SIZE_NY(w->algebra)
#define NM SIZE_NM(w->algebra)
#define NL (N + w->ng)
#define COUNT (w->marks->count)
#define LAST (w->marks->count - 1)
#define NODES(k) for (Count k = 0, k##_end = COUNT; k < k##_end; k++)
#define ROW(k) (w->table + (w->marks->first + (k)) * w->width)
#define AT(column, k) (ROW(k) + w->at.column)

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE double clip(double value, double lower, double upper) { return value < lower ? lower : value > upper ? upper : value; }
INLINE void copy(double *to, const double *from, Count count) { memcpy(to, from, sizeof(double) * count); }
INLINE void clear(double *to, Count count) { memset(to, 0, sizeof(double) * count); }

/* Whether every magnitude is below `limit`. NaN is not. */
INLINE int bounded(const double *values, Count count, double limit) {
    int good = 1;
    RANGE(i, 0, count) good &= fabs(values[i]) < limit;
    return good;
}

INLINE double dot(Count n, const double *a, const double *b) {
    double sum = 0;
#if WIDEST_VECTOR >= 2 && (!STATES || STATES >= 8)
    /* Written out, since GCC ends a reduction of its own with a loop over the lanes, which takes longer than the rest. */
    if (n >= 8) {
        enum { DOT_LANES = WIDEST_VECTOR < 4 ? 2 : 4 };
        typedef VECTOR(DOT_LANES) Lanes;
        Lanes even = {0}, odd = {0};
        Count j = 0;
        for (; j + 2 * DOT_LANES <= n; j += 2 * DOT_LANES) {
            even += *(const Lanes *)(a + j) * *(const Lanes *)(b + j);
            odd += *(const Lanes *)(a + j + DOT_LANES) * *(const Lanes *)(b + j + DOT_LANES);
        }
        if (j + DOT_LANES <= n) even += *(const Lanes *)(a + j) * *(const Lanes *)(b + j), j += DOT_LANES;
        for (; j < n; j++) sum += a[j] * b[j];
        even += odd;
        return sum + (DOT_LANES == 2 ? even[0] + even[1] : (even[0] + even[DOT_LANES - 2]) + (even[1] + even[DOT_LANES - 1]));
    }
#endif
#if STATES > 4
    /* Two sums halve the wait in a recursion. */
    double odd = 0;
    EACH(j, n) *(j % 2 ? &odd : &sum) += a[j] * b[j];
    return sum + odd;
#else
    EACH(j, n) sum += a[j] * b[j];
    return sum;
#endif
}

/* out (n) += factor * a. */
INLINE void add(Count n, double factor, const double *a, double *restrict out) {
    ACROSS(j, n) out[j] += factor * a[j];
}

#include "dense.c"

/* out (m) += sign * a (m x n) times v (n). */
INLINE void apply(Count m, Count n, double sign, const double *a, const double *v, double *restrict out) {
    EACH(i, m) out[i] += sign * dot(n, a + i * n, v);
}

/* Row i of the linearised [h; g] at node k, where the state is x. */
INLINE double node_value(const Window *w, Count k, Count i, const double *x) {
    const double *slope = AT(C, k) + i * N, *point = AT(point, k);
    double value = AT(E, k)[i];
    EACH(j, N) value += slope[j] * (x[j] - point[j]);
    return value;
}

/* Row i of [x; g]. */
INLINE double limited(const Window *w, Count k, Count i, const double *x) {
    return i < N ? x[i] : node_value(w, k, NY + i - N, x);
}

/* The slope of constraint row i >= n. */
#define LIMIT_SLOPE(k, i) (AT(C, k) + (NY + (i) - N) * N)

/* Entry j of the slope of limit i at node k. */
INLINE double limit_slope(const Window *w, Count k, Count i, Count j) { return i < N ? i == j : LIMIT_SLOPE(k, i)[j]; }

/* By how much limit i may be passed. */
static inline double limit_tolerance(const Window *w, Count k, Count i) {
    double reach = i < N ? w->algebra.slack[i] : 0;
    if (i >= N) EACH(j, N) reach += fabs(LIMIT_SLOPE(k, i)[j]) * w->algebra.slack[j];
    return reach + 1e-300;
}
