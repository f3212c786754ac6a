/* Evaluate an implicit map, and its derivative, at many points. flow_numpy.py is the same method without a compiler.
 *
 * LANES (a macro) is how many groups of eight derivative columns are carried through the sparse solve at once.
 * The structures are mirrored in flow_native.py. */
#include <math.h>
#include <string.h>

typedef double Lane __attribute__((vector_size(64), aligned(8), may_alias));
typedef int (*Function)(const double **arg, double **res, long long *iw, double *w, int mem);
typedef struct { const int *start, *column, *source; } Sparse;
typedef struct { double *data; long stride; } Rows;

typedef struct {
    long n, nv, nu, np, size, fused, linear, chained, adaptive, explicit_, most_steps;
    double longest, moved, rtol, z_rtol;
    Function value, slopes;
    const int *like, *rows, *columns, *diagonal;
    Sparse lu, Gx, Ev, Ex;
    const double *p, *atol;
    double *in, *out, *work, *factors, *scatter, *step, *end, *first, *coarse, *trial;
    double *tangent, *spare, *rises, *jacobians;
} Map;

typedef struct { Map *map; Rows x, u, dt, z, steps, anchor, v, out, jacobian; } Batch;

enum { INACCURATE = 1, FAILED = 2, WIDTH = 8 * LANES };

#define ROW(rows, k) ((rows).data + (k) * (rows).stride)
#define EACH(i, count) for (long i = 0; i < (count); i++)
#define EACH_LANE _Pragma("GCC unroll 8") for (int l = 0; l < LANES; l++)

static inline double larger(double a, double b) { return a > b ? a : b; }

/* Volatile keeps the compiler from calling memcpy, which costs more than these few moves. */
static inline void copy(volatile double *to, const double *from, long count) { EACH(i, count) to[i] = from[i]; }

static inline int finite_all(const double *values, long count) {
    int good = 1;
    EACH(i, count) good &= fabs(values[i]) < 1e300;
    return good;
}

static inline int call(const Map *m, Function function) {
    const double *arg[1] = {m->in};
    double *res[1] = {m->out};
    return function(arg, res, 0, m->work, 0);
}

/* Row-wise LU in the planned order. The diagonal holds the pivots' inverses. */
static void factorise(const Map *m) {
    const int *start = m->lu.start, *column = m->lu.column, *source = m->lu.source, *diagonal = m->diagonal;
    double *restrict factors = m->factors, *restrict row = m->scatter;
    EACH(i, m->nv) {
        for (int e = start[i]; e < start[i + 1]; e++) row[column[e]] = m->out[source[e]];
        for (int e = start[i]; e < diagonal[i]; e++) {
            int j = column[e];
            double multiplier = factors[e] = row[j] * factors[diagonal[j]];
            for (int f = diagonal[j] + 1; f < start[j + 1]; f++) row[column[f]] -= multiplier * factors[f];
        }
        factors[diagonal[i]] = 1 / row[i];
        for (int e = diagonal[i] + 1; e < start[i + 1]; e++) factors[e] = row[column[e]];
    }
}

/* The Newton step from the factors, and the end point after it. */
static void substitute(const Map *m) {
    const int *start = m->lu.start, *column = m->lu.column, *diagonal = m->diagonal;
    const double *factors = m->factors;
    double *restrict d = m->scatter;
    EACH(i, m->nv) {
        double sum = -m->out[m->rows[i]];
        for (int e = start[i]; e < diagonal[i]; e++) sum -= factors[e] * d[column[e]];
        d[i] = sum;
    }
    for (long i = m->nv - 1; i >= 0; i--) {
        double sum = d[i];
        for (int e = start[i + 1] - 1; e > diagonal[i]; e--) sum -= factors[e] * d[column[e]];
        m->step[m->columns[i]] = d[i] = sum * factors[diagonal[i]];
    }
    EACH(i, m->size) {
        double sum = m->out[m->nv + i];
        for (int e = m->Ev.start[i]; e < m->Ev.start[i + 1]; e++) sum += m->out[m->Ev.source[e]] * d[m->Ev.column[e]];
        m->end[i] = sum;
    }
}

/* Solve for v in place. Without derivatives, the factors are kept for as long as the steps shrink fast. */
static inline int newton(const Map *m, int derive, int *factored) {
    double *v = m->in, *x = v + m->nv, previous = INFINITY;
    const double *step = m->fused ? m->out : m->step;
    EACH(iteration, 15) {
        int exact = m->fused || derive || !*factored;
        if (call(m, (m->fused ? derive : exact) ? m->slopes : m->value)) return 0;
        if (!m->fused) {
            if (exact) factorise(m);
            substitute(m);
        }
        double worst = 0, poison = 0;
        EACH(i, m->nv) {
            int j = m->like[i];
            v[i] += step[i];
            double size = fabs(step[i]) / (m->atol[j] + (j < m->n ? m->rtol * (fabs(x[j]) + fabs(v[i])) : m->z_rtol * fabs(v[i])));
            worst = larger(worst, size);
            poison += size;
        }
        if (!(poison < 1e300)) return 0;
        *factored = exact || worst < 0.1 * previous;
        if (worst <= (exact ? 1 : 0.02) || (m->linear && exact)) return 1;
        if (exact && iteration > 3 && worst > 2 * previous) return 0;
        previous = worst;
    }
    return 0;
}

static inline void gather(Lane *sum, const Sparse *matrix, long row, const double *values, const Lane *from) {
    for (int e = matrix->start[row]; e < matrix->start[row + 1]; e++) {
        const Lane *other = from + (long)matrix->column[e] * LANES;
        double value = values[matrix->source[e]];
        EACH_LANE sum[l] += value * other[l];
    }
}

/* after = (Ex - Ev Gv^-1 Gx) before, for one block of columns. */
static void carry(const Map *m, const Lane *before, Lane *after) {
    const int *start = m->lu.start, *column = m->lu.column, *diagonal = m->diagonal;
    Lane *rises = (Lane *)m->rises, sum[LANES];
    EACH(i, m->nv) {
        EACH_LANE sum[l] = (Lane){0};
        gather(sum, &m->Gx, m->rows[i], m->out, before);
        for (int e = start[i]; e < diagonal[i]; e++) EACH_LANE sum[l] += m->factors[e] * rises[(long)column[e] * LANES + l];
        EACH_LANE rises[i * LANES + l] = -sum[l];
    }
    for (long i = m->nv - 1; i >= 0; i--) {
        EACH_LANE sum[l] = rises[i * LANES + l];
        for (int e = start[i + 1] - 1; e > diagonal[i]; e--) EACH_LANE sum[l] -= m->factors[e] * rises[(long)column[e] * LANES + l];
        EACH_LANE rises[i * LANES + l] = sum[l] * m->factors[diagonal[i]];
    }
    EACH(i, m->size) {
        EACH_LANE sum[l] = (Lane){0};
        gather(sum, &m->Ex, i, m->out, before);
        gather(sum, &m->Ev, i, m->out, rises);
        EACH_LANE after[i * LANES + l] = sum[l];
    }
}

/* Chain this element's derivative onto those before it. The last element writes the result. */
static inline int differentiate(const Map *m, long element, long count, double *jacobian) {
    long n = m->n, size = m->size;
    if (m->fused) {
        const double *own = m->out + m->nv + size;
        if (!element) copy(jacobian, own, size * n);
        else {
            EACH(i, n) EACH(j, n) {
                double sum = 0;
                EACH(k, n) sum += own[i * n + k] * jacobian[k * n + j];
                m->spare[i * n + j] = sum;
            }
            copy(jacobian, m->spare, n * n);
        }
        return finite_all(jacobian, size * n);
    }
    Lane poison = {0};
    for (long left = 0; left < n; left += WIDTH) {
        double *block = m->tangent + left * n;
        long width = n - left < WIDTH ? n - left : WIDTH;
        if (!element) {
            memset(block, 0, sizeof(double) * n * WIDTH);
            EACH(j, width) block[(left + j) * WIDTH + j] = 1;
        }
        carry(m, (Lane *)block, (Lane *)m->spare);
        if (element + 1 < count) memcpy(block, m->spare, sizeof(double) * n * WIDTH);
        else EACH(i, size) {
            memcpy(jacobian + i * n + left, m->spare + i * WIDTH, sizeof(double) * width);
            EACH_LANE poison += ((Lane *)m->spare)[i * LANES + l];
        }
    }
    return finite_all((double *)&poison, 8);
}

/* Cross row k's interval in `count` elements, from the stored v if `warm`. The first element's v is left in `first`. */
static int cross(const Batch *b, long k, long count, int warm, double *out, double *jacobian) {
    const Map *m = b->map;
    double *v = m->in, *x = v + m->nv;
    const double *end = m->fused ? m->out + m->nv : m->end;
    int factored = 0;
    copy(x, ROW(b->x, k), m->n);
    if (m->chained) x[m->n + m->nu + m->np] = *ROW(b->dt, k) / count;
    if (warm) copy(v, ROW(b->v, k), m->nv);
    else EACH(i, m->nv) v[i] = m->like[i] < m->n ? 0 : ROW(b->z, k)[m->like[i] - m->n];
    EACH(element, count) {
        if (element) copy(x, end, m->n);
        if (!newton(m, jacobian != 0, &factored) || !finite_all(end, m->size)) return 0;
        if (!element) copy(m->first, v, m->nv);
        if (jacobian && !differentiate(m, element, count, jacobian)) return 0;
    }
    copy(out, end, m->size);
    return 1;
}

static inline double allowed(const Map *m, long i, double a, double b) {
    return m->atol[i] + m->rtol * larger(fabs(a), fabs(b));
}

static int agree(const Map *m, const double *x, const double *coarse, const double *fine, const double *first, const double *second) {
    long n = m->n;
    EACH(i, n) if (fabs(coarse[i] - fine[i]) > allowed(m, i, x[i], fine[i])) return 0;
    /* At rest an unstable explicit method shows no error in the state, but its derivative is useless. */
    if (first) EACH(i, n) EACH(j, n) {
        double floor = allowed(m, i, x[i], fine[i]) / allowed(m, j, x[j], fine[j]);
        if (fabs(first[i * n + j] - second[i * n + j]) > 0.01 * (floor + fabs(second[i * n + j]))) return 0;
    }
    return 1;
}

/* Step doubling: the fewest elements, from `count` up, whose result twice as many confirm. 0 if none gets across. */
static long choose(const Batch *b, long k, long count, int *flags) {
    const Map *m = b->map;
    double *first = m->explicit_ ? m->jacobians : 0, *second = first ? first + m->n * m->n : 0;
    double *coarse = m->coarse, *fine = m->trial, *swap;
    int have = 0;
    for (;; count *= 2) {
        int crossed = cross(b, k, count, 0, fine, second);
        if (have && crossed && agree(m, ROW(b->x, k), coarse, fine, first, second)) return count / 2;
        if (crossed) copy(ROW(b->v, k), m->first, m->nv);
        if (count > m->most_steps) {
            if (crossed) *flags |= INACCURATE;
            return crossed ? count : 0;
        }
        have = crossed;
        swap = coarse, coarse = fine, fine = swap;
        swap = first, first = second, second = swap;
    }
}

static inline int moved(const Map *m, const double *x, const double *anchor) {
    int far = 0;
    EACH(i, m->n) far |= fabs(x[i] - anchor[i]) > m->moved * allowed(m, i, x[i], anchor[i]);
    return far;
}

static inline int evaluate(const Batch *b, long k, int *flags) {
    const Map *m = b->map;
    double *out = ROW(b->out, k), *jacobian = b->jacobian.data ? ROW(b->jacobian, k) : 0;
    if (!m->chained) return cross(b, k, 1, 1, out, jacobian);
    double *steps = ROW(b->steps, k), dt = *ROW(b->dt, k);
    const double *x = ROW(b->x, k);
    if (dt == 0) {
        copy(out, x, m->n);
        if (jacobian) EACH(i, m->n) EACH(j, m->n) jacobian[i * m->n + j] = i == j;
        copy(m->first, ROW(b->v, k), m->nv);
        return 1;
    }
    long count = (long)fabs(*steps);
    if (*steps < 0 && cross(b, k, count, 0, out, jacobian)) return 1;
    if (!m->adaptive) {
        if (*steps > 0 && cross(b, k, count, 1, out, jacobian)) return 1;
        count = (long)larger(1, ceil(dt / m->longest - 0.3));
        if (!cross(b, k, count, 0, out, jacobian)) return 0;
        *steps = count;
        return 1;
    }
    if (*steps > 0 && !moved(m, x, ROW(b->anchor, k)) && cross(b, k, count, 1, out, jacobian)) return 1;
    /* A count that a wild iterate drove up must not stay; a modest one only grows, so that iterations settle. */
    count = choose(b, k, count && count <= 8 ? count : 1, flags);
    if (!count || !(cross(b, k, count, 1, out, jacobian) || cross(b, k, count, 0, out, jacobian))) return 0;
    *steps = count;
    copy(ROW(b->anchor, k), x, m->n);
    return 1;
}

/* Rows `first` to `last` - 1. A row that fails gets NaN, and keeps a usable warm start. */
int run(const Batch *b, int first, int last) {
    const Map *m = b->map;
    double *u = m->in + m->nv + m->n;
    int flags = 0;
    copy(u + m->nu, m->p, m->np);
    for (long k = first; k < last; k++) {
        copy(u, ROW(b->u, k), m->nu);
        if (evaluate(b, k, &flags)) copy(ROW(b->v, k), m->first, m->nv);
        else {
            EACH(i, m->size) ROW(b->out, k)[i] = NAN;
            flags |= FAILED;
        }
    }
    return flags;
}
