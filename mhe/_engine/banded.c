/* Products with the A of a large plant, where a state feels only its neighbours within one interval.
 *
 * A is cut into square patches. Its `pattern` is 1 for each that holds an entry above rounding, and the rest are skipped. */

#define BANDED(a) (!STATES && (a)->gemm && (a)->n >= SMALLEST_BANDED)
#define PATCHES(n) (((n) + PATCH - 1) / PATCH)

/* The columns of the other factor are taken a strip at a time. Its width is a multiple of TILE_ROWS, as PATCH is. */
enum { STRIP_VECTORS = WIDEST_VECTOR == 4 ? 3 : WIDEST_VECTOR == 2 ? 2 : 4, STRIP = STRIP_VECTORS * WIDEST_VECTOR };

typedef struct { Count n; const double *A, *pattern; int transposed; } Band;

INLINE Count fewer(Count a, Count b) { return a < b ? a : b; }

/* An entry is weighed by the `spread` of the state that it multiplies. Returns the share of the patches that are used. */
static inline double find_pattern(Count n, const double *A, const double *spread, double *pattern) {
    const Count patches = PATCHES(n);
    double used = 0;
    clear(pattern, patches * patches);
    RANGE(i, 0, n) {
        const double *row = A + i * n;
        double largest = 0, *own = pattern + i / PATCH * patches;
#pragma omp simd reduction(max : largest)
        RANGE(j, 0, n) largest = larger(fabs(row[j]) * spread[j], largest);
        RANGE(p, 0, patches) if (!own[p]) {
            Count left = fewer(p * PATCH, n - PATCH), any = 0;
#pragma omp simd reduction(| : any)
            RANGE(j, 0, PATCH) any |= !(fabs(row[left + j]) * spread[left + j] <= UNFELT * largest);
            used += own[p] = (double)any;
        }
    }
    return used / (double)(patches * patches);
}

/* The rows from `first` up to `last` of the band times a strip, whose rows are `stride` apart. `out` starts at row `first`. */
static inline void times_strip(Band b, Count first, Count last, const double *strip, Count stride, double *out, Count out_stride) {
    typedef VECTOR(WIDEST_VECTOR) Part;
    const Count n = b.n, patches = PATCHES(n), down = b.transposed ? 1 : n, across = b.transposed ? n : 1;
    for (Count top = first; top < last; top += TILE_ROWS) {
        Part sum[TILE_ROWS][STRIP_VECTORS], zero = {0};
        const double *rows[TILE_ROWS];
        UNROLLED(r, TILE_ROWS) rows[r] = b.A + fewer(top + r, n - 1) * down;
        UNROLLED(r, TILE_ROWS) UNROLLED(c, STRIP_VECTORS) sum[r][c] = zero;
        RANGE(p, 0, patches) if (b.pattern[b.transposed ? p * patches + top / PATCH : top / PATCH * patches + p]) {
            RANGE(l, p * PATCH, fewer((p + 1) * PATCH, n)) {
                Part part[STRIP_VECTORS];
                UNROLLED(c, STRIP_VECTORS) part[c] = ((const LOADED_ONCE Part *)(strip + l * stride))[c];
                UNROLLED(r, TILE_ROWS) UNROLLED(c, STRIP_VECTORS) sum[r][c] += rows[r][l * across] * part[c];
            }
        }
        UNROLLED(r, TILE_ROWS) if (top + r < last) UNROLLED(c, STRIP_VECTORS) ((Part *)(out + (top + r - first) * out_stride))[c] = sum[r][c];
    }
}

/* out (n x m) = the band times q (n x m), for m >= STRIP. */
static inline void band_times(Band b, Count m, const double *q, double *out) {
    for (Count left = 0; left < m; left += STRIP) times_strip(b, 0, b.n, q + fewer(left, m - STRIP), m, out + fewer(left, m - STRIP), m);
}

/* out (n) += the band times v. */
static inline void band_apply(Band b, const double *v, double *restrict out) {
    const Count n = b.n, patches = PATCHES(n);
    RANGE(q, 0, patches) for (Count p = 0, end = 0; p < patches; p = ++end) {
        while (end < patches && b.pattern[q * patches + end]) end++;
        const Count left = p * PATCH, width = fewer(end * PATCH, n) - left;
        if (end > p) RANGE(i, q * PATCH, fewer((q + 1) * PATCH, n)) {
            if (b.transposed) add(width, v[i], b.A + i * n + left, out + left);
            else out[i] += dot(width, b.A + i * n + left, v + left);
        }
    }
}

/* out = A P A' + Q. A strip of its columns is A times the transposed rows of A P, from the diagonal down. */
static inline void band_propagate(Band b, const double *P, const double *Q, double *out, double *work) {
    const Count n = b.n, patches = PATCHES(n);
    double *turned = work, *found = turned + n * STRIP, *tile = found + n * STRIP;
    Count leftmost = patches; /* the first patch that the rows from `top` down use */
    clear(turned, n * STRIP);
    for (Count top = (n - 1) / STRIP * STRIP; top >= 0; top -= STRIP) {
        const Count end = fewer(top + STRIP, n);
        RANGE(q, top / PATCH, PATCHES(end)) RANGE(p, 0, leftmost) if (b.pattern[q * patches + p]) leftmost = p;
        for (Count left = leftmost * PATCH; left < n; left += STRIP) {
            const Count from = fewer(left, n - STRIP);
            times_strip(b, top, end, P + from, n, tile, STRIP);
            RANGE(j, 0, STRIP) RANGE(i, 0, end - top) turned[(from + j) * STRIP + i] = tile[i * STRIP + j];
        }
        times_strip(b, top, n, turned, STRIP, found, STRIP);
        for (Count low = top; low < n; low += STRIP) {
            const Count high = fewer(low + STRIP, n);
            RANGE(i, low, high) {
                double *row = found + (i - top) * STRIP;
                add(end - top, 1, Q + i * n + top, row), copy(out + i * n + top, row, end - top);
            }
            RANGE(j, top, end) RANGE(i, low > j ? low : j, high) out[j * n + i] = found[(i - top) * STRIP + j - top];
        }
    }
}
