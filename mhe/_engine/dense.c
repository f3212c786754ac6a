/* Products of dense matrices, stored by row, in the widest vectors that the processor has and that a row fills.
 *
 * A row's last vector is moved back to end with the row, so no size needs padding or a scalar remainder. */

/* A tile of sums stays in registers, of which AVX-512 has 32 and the others 16. */
enum { TILE_ROWS = 4, TILE_VECTORS = WIDEST_VECTOR == 8 ? 4 : 3 };

/* out (m x n) = keep * out + sign * p q, where p[i * down + l * across] is an entry of p (m x k); keep is 0 or 1. */
typedef struct { Count m, n, k, down, across; double sign; const double *p, *q; int keep; double *out; } Product;

#define UNROLLED(i, count) UNROLL("GCC unroll 4") for (int i = 0; i < (count); i++)

/* In a loop that it does not unroll, GCC would load a vector again for each row of the tile, and take twice as long. */
#if STATES
#define LOADED_ONCE
#else
#define LOADED_ONCE volatile
#endif

#define PANELS(Vector, lanes) \
    INLINE void tile_##lanes(Product a, Count top, int rows, Count left, int vectors) { \
        Vector sum[TILE_ROWS][TILE_VECTORS], zero = {0}; \
        Count at[TILE_VECTORS]; \
        UNROLLED(c, vectors) at[c] = c == vectors - 1 && left + vectors * lanes > a.n ? a.n - lanes : left + c * lanes; \
        UNROLLED(r, rows) UNROLLED(c, vectors) sum[r][c] = zero; \
        RANGE(l, 0, a.k) { \
            Vector part[TILE_VECTORS]; \
            UNROLLED(c, vectors) part[c] = *(const LOADED_ONCE Vector *)(a.q + l * a.n + at[c]); \
            UNROLLED(r, rows) UNROLLED(c, vectors) sum[r][c] += a.p[(top + r) * a.down + l * a.across] * part[c]; \
        } \
        UNROLLED(r, rows) { \
            double *row = a.out + (top + r) * a.n; \
            UNROLLED(c, vectors) sum[r][c] = a.keep ? *(Vector *)(row + at[c]) + a.sign * sum[r][c] : a.sign * sum[r][c]; \
            UNROLLED(c, vectors) *(Vector *)(row + at[c]) = sum[r][c]; \
        } \
    } \
    INLINE void panel_##lanes(Product a, Count left, int vectors) { \
        Count top = 0; \
        for (; top + TILE_ROWS <= a.m; top += TILE_ROWS) tile_##lanes(a, top, TILE_ROWS, left, vectors); \
        for (; top < a.m; top++) tile_##lanes(a, top, 1, left, vectors); \
    } \
    /* The panels are about equally wide, so the vector that is moved back overlaps only one of its own panel. */ \
    INLINE void panels_##lanes(Product a) { \
        Count all = (a.n + lanes - 1) / lanes, panels = (all + TILE_VECTORS - 1) / TILE_VECTORS; \
        if (lanes < WIDEST_VECTOR && all > 2) UNREACHABLE; \
        for (Count done = 0; panels; panels--) { \
            Count vectors = panels == 1 ? all - done : (all - done) / panels; \
            if (vectors == 1) panel_##lanes(a, done * lanes, 1); \
            else if (vectors == 2) panel_##lanes(a, done * lanes, 2); \
            else if (vectors == 3) panel_##lanes(a, done * lanes, 3); \
            else panel_##lanes(a, done * lanes, TILE_VECTORS); \
            done += vectors; \
        } \
    }

PANELS(double, 1)
#if WIDEST_VECTOR >= 2
typedef VECTOR(2) Two;
PANELS(Two, 2)
#endif
#if WIDEST_VECTOR >= 4
typedef VECTOR(4) Four;
PANELS(Four, 4)
#endif
#if WIDEST_VECTOR >= 8
typedef VECTOR(8) Eight;
PANELS(Eight, 8)
#endif

INLINE void multiply_inline(Product a) {
#if WIDEST_VECTOR >= 8
    if (a.n >= 8) panels_8(a);
    else
#endif
#if WIDEST_VECTOR >= 4
    if (a.n >= 4) panels_4(a);
    else
#endif
#if WIDEST_VECTOR >= 2
    if (a.n >= 2) panels_2(a);
    else
#endif
    panels_1(a);
}

#if STATES && STATES <= 4
/* On so few numbers, plain loops are as fast, and much quicker to compile. */
INLINE void multiply(Product a) {
    EACH(i, a.m) {
        if (!a.keep) EACH(j, a.n) a.out[i * a.n + j] = 0;
        EACH(l, a.k) add(a.n, a.sign * a.p[i * a.down + l * a.across], a.q + l * a.n, a.out + i * a.n);
    }
}
#elif STATES
#define multiply multiply_inline
#else
/* Clang would take a minute to copy this into each of its callers. */
static OUTLINED void multiply_any(const Product *a) { multiply_inline(*a); }
INLINE void multiply(Product a) { multiply_any(&a); }
#endif

/* out (n) += sign * v (m) times a (m x n). */
INLINE void mix(Count m, Count n, double sign, const double *v, const double *a, double *restrict out) {
#if STATES && STATES <= 7
    /* A row of this size ends in overlapping vectors, and reading those back stalls the next link of a recursion. */
    EACH(j, n) {
        /* Adding to -0 changes nothing, which lets the compiler start the second sum with a product. */
        double even = out[j], odd = -0.0;
        EACH(l, m) *(l % 2 ? &odd : &even) += sign * v[l] * a[l * n + j];
        out[j] = even + odd;
    }
#else
    multiply((Product){1, n, m, 0, 1, sign, v, a, 1, out});
#endif
}
