/* The Kalman update and prediction on plain arrays: the twin of _base/kalman.py. Matrices are stored by row. */

/* From this many multiplications on, BLAS beats dense.c, as it packs its factors to suit the cache. */
#define SMALLEST_BLAS 1e6

#include "banded.c"

#define AN SIZE_N(*a)
#define ANY SIZE_NY(*a)
#define ANM SIZE_NM(*a)

/* out (m x n) = keep * out + sign * op(p) op(q), where op transposes if its flag is set; keep is 0 or 1. */
INLINE void product(const Algebra *a, int m, int n, int k, double sign, const double *p, int tp, const double *q, int tq,
                    double keep, double *restrict out) {
    if (!STATES && a->gemm && (double)m * n * k >= SMALLEST_BLAS) {
        int ldp = tp ? m : k, ldq = tq ? k : n;
        a->gemm(tq ? "T" : "N", tp ? "T" : "N", &n, &m, &k, &sign, q, &ldq, p, &ldp, &keep, out, &n);
    } else if (STATES && STATES <= 4 && tq) {
        EACH(i, m) EACH(j, n) {
            double sum = 0;
            EACH(l, k) sum += (tp ? p[l * m + i] : p[i * k + l]) * q[j * k + l];
            out[i * n + j] = keep ? out[i * n + j] + sign * sum : sign * sum;
        }
    } else {
        if (tq) EACH(j, n) EACH(l, k) a->turned[l * n + j] = q[j * k + l];
        multiply((Product){m, n, k, tp ? 1 : k, tp ? m : 1, sign, p, tq ? a->turned : q, keep != 0, out});
    }
}

INLINE void symmetrise(Count n, double *matrix) {
    EACH(i, n) EACH(j, i) matrix[i * n + j] = matrix[j * n + i] = 0.5 * (matrix[i * n + j] + matrix[j * n + i]);
}

/* out = A P A' + Q, symmetric to rounding. A large A leaves its `pattern` (banded.c), which may be null. Returns whether
 * the symmetry is exact. */
static inline int spread_ahead(const Algebra *a, const double *A, const double *P, const double *Q, double *restrict out, double *pattern) {
    double small[STATES * STATES + 1], *moved = STATES ? small : a->work;
    if (BANDED(a)) {
        if (!pattern) pattern = a->turned;
        EACH(j, AN) moved[j] = larger(sqrt(fabs(P[j * AN + j])), a->slack[j]);
        if (find_pattern(AN, A, moved, pattern) < DENSEST_BAND) return band_propagate((Band){AN, A, pattern, 0}, P, Q, out, moved), 1;
    }
    product(a, AN, AN, AN, 1, A, 0, P, 0, 0, moved);
    copy(out, Q, AN * AN);
    product(a, AN, AN, AN, 1, moved, 0, A, 1, 1, out);
    return 0;
}

/* The same, exactly symmetric, so that rounding cannot build up over a long run. */
static inline void propagate(const Algebra *a, const double *A, const double *P, const double *Q, double *restrict out, double *pattern) {
    if (!spread_ahead(a, A, P, Q, out, pattern)) symmetrise(AN, out);
}

/* out = c P, for m rows of slopes. A sensor of a large plant sees few of its states. */
INLINE void seen_through(const Algebra *a, Count m, const double *c, const double *P, double *restrict out) {
    Count seen = 0;
    if (BANDED(a)) RANGE(i, 0, m * AN) seen += c[i] != 0;
    if (BANDED(a) && seen < AN) {
        clear(out, m * AN);
        RANGE(i, 0, m) RANGE(j, 0, AN) if (c[i * AN + j] != 0) add(AN, c[i * AN + j], P + j * AN, out + i * AN);
    } else {
        product(a, (int)m, AN, AN, 1, c, 0, P, 0, 0, out);
    }
}

/* c = W T C and r = W T (y - h), where W holds the square roots of `weight`, or is I if that is null. */
INLINE void standardise(const Algebra *a, const double *T, const double *weight, const double *y, const double *h,
                        const double *C, double *restrict c, double *restrict r) {
    EACH(i, ANY) {
        double root = !weight || weight[i] == 1 ? 1 : sqrt(weight[i]);
        r[i] = 0;
        EACH(j, AN) c[i * AN + j] = 0;
        EACH(l, i + 1) if (T[i * ANY + l] != 0) {
            r[i] += root * T[i * ANY + l] * (y[l] - h[l]);
            add(AN, root * T[i * ANY + l], C + l * AN, c + i * AN);
        }
    }
}

/* Update P with white readings. `slopes` and `surprise` come in as c and r. The mean's step is surprise' cross. */
static inline void correct(const Algebra *a, const double *P, double *restrict cov, double *restrict slopes,
                           double *restrict cross, double *restrict surprise, double *restrict variances) {
    double small[3 * STATES * OUTPUTS + OUTPUTS * OUTPUTS + 1], largest = 0;
    double *c = STATES ? small : a->work, *K = c + ANM * AN, *miss = K + ANM * AN, *L = miss + ANM * AN;
    copy(c, slopes, ANM * AN);
    seen_through(a, ANM, c, P, cross);
    product(a, ANM, ANM, AN, 1, cross, 0, c, 1, 0, L);
    /* Cholesky by row, applied as it goes. The diagonal of L holds inverses. */
    EACH(i, ANM) {
        double pivot = L[i * ANM + i] + 1;
        largest = larger(pivot, largest);
        EACH(j, i) {
            double entry = L[i * ANM + j] = (L[i * ANM + j] - dot(j, L + i * ANM, L + j * ANM)) * L[j * ANM + j];
            pivot -= entry * entry;
            surprise[i] -= entry * surprise[j];
        }
        mix(i, AN, -1, L + i * ANM, slopes, slopes + i * AN), mix(i, AN, -1, L + i * ANM, cross, cross + i * AN);
        variances[i] = pivot;
        double inverse = L[i * ANM + i] = 1 / sqrt(pivot);
        surprise[i] *= inverse;
        EACH(l, AN) slopes[i * AN + l] *= inverse, cross[i * AN + l] *= inverse;
    }
    if (BANDED(a)) {
        /* A few rows at a time, so that they are still in the cache. */
        for (Count top = 0; top < AN; top += PATCH) {
            copy(cov + top * AN, P + top * AN, fewer(PATCH, AN - top) * AN);
            multiply((Product){fewer(PATCH, AN - top), AN, ANM, 1, AN, -1, cross + top, cross, 1, cov + top * AN});
        }
    } else {
        copy(cov, P, AN * AN);
        product(a, AN, AN, ANM, -1, cross, 1, cross, 0, 1, cov);
    }
    if (largest > JOSEPH_RATIO) {
        for (Count i = ANM - 1; i >= 0; i--) EACH(l, AN) {
            double sum = cross[i * AN + l];
            RANGE(j, i + 1, ANM) sum -= L[j * ANM + i] * K[j * AN + l];
            K[i * AN + l] = sum * L[i * ANM + i];
        }
        copy(miss, K, ANM * AN);
        product(a, ANM, AN, AN, -1, c, 0, cov, 1, 1, miss);
        product(a, AN, AN, ANM, 1, miss, 1, K, 0, 1, cov);
        symmetrise(AN, cov);
    }
}

/* out = C P C' + R. */
INLINE void expect_spread(const Algebra *a, const double *C, const double *P, const double *R, double *restrict out) {
    seen_through(a, ANY, C, P, a->work);
    copy(out, R, ANY * ANY);
    product(a, ANY, ANY, AN, 1, a->work, 0, C, 1, 1, out);
}

/* T: the inverse of R's Cholesky factor over the readings that are not NaN, with zeros for the others. */
static inline void whitener(const Algebra *a, const double *R, const double *y, double *T) {
    clear(T, ANY * ANY);
    RANGE(i, 0, ANY) if (y[i] == y[i]) {
        double *row = T + i * ANY, left = R[i * ANY + i];
        RANGE(j, 0, i) {
            double entry = dot(j + 1, T + j * ANY, R + i * ANY);
            left -= entry * entry;
            if (entry != 0) RANGE(l, 0, j + 1) row[l] -= entry * T[j * ANY + l];
        }
        row[i] = 1;
        RANGE(l, 0, i + 1) row[l] /= sqrt(left);
    }
}
