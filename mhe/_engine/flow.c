/* Evaluate an implicit map, and its derivative, at many points. models/flow_numpy.py is the same method in NumPy.
 *
 * WIDTH, a multiple of 8, is how many derivative columns are carried through the sparse products at once. It and the
 * thresholds are macros that models/flow_native.py defines. Functions that can fail return 1 on success. */
#include <math.h>
#include <string.h>

#include "structures.h"
#include "vectors.h"

typedef VECTOR(WIDEST_VECTOR) Lane;

enum { LANES = WIDTH / WIDEST_VECTOR };

#define ROW(rows, k) ((rows).data + (k) * (rows).stride)
#define EACH(i, count) for (Count i = 0; i < (count); i++)
#define EACH_LANE UNROLL("GCC unroll 12") for (int l = 0; l < LANES; l++)

static inline double larger(double a, double b) { return a > b ? a : b; }

/* Volatile keeps the compiler from calling memcpy, which costs more than these few moves. */
static inline void copy(volatile double *to, const double *from, Count count) { EACH(i, count) to[i] = from[i]; }

static inline int finite_all(const double *values, Count count) {
    int good = 1;
    EACH(i, count) good &= fabs(values[i]) < 1e300;
    return good;
}

/* Let the drive's clock show that `elapsed` of row k's interval has gone by. */
static inline void set_clock(const Batch *b, Count k, double elapsed) {
    const Map *m = b->map;
    if (m->clock >= 0) m->packed[m->nv + m->n + m->clock] = ROW(b->u, k)[m->clock] + elapsed;
}

static inline int call(const Map *m, Function function) {
    const double *arg[1] = {m->packed};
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
    for (Count i = m->nv - 1; i >= 0; i--) {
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

static inline double step_tolerance(const Map *m, Count i, double v) {
    int j = m->like[i];
    return m->atol[j] + (j < m->n ? STATE_RTOL * (fabs(m->packed[m->nv + j]) + fabs(v)) : ALGEBRAIC_RTOL * fabs(v));
}

/* Solve for v in place. Without derivatives, the factors are kept for as Count as the steps shrink fast. */
static inline int newton(const Map *m, int derive, int *factored) {
    double *v = m->packed, previous = INFINITY;
    const double *step = m->fused ? m->out : m->step;
    EACH(iteration, ELEMENT_ITERATIONS) {
        int exact = m->fused || derive || !*factored;
        if (call(m, (m->fused ? derive : exact) ? m->slopes : m->value)) return 0;
        if (!m->fused) {
            if (exact) factorise(m);
            substitute(m);
        }
        double worst = 0, poison = 0;
        EACH(i, m->nv) {
            v[i] += step[i];
            double size = fabs(step[i]) / step_tolerance(m, i, v[i]);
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

/* As `newton`, from a poor guess: a step is halved if it ends where the model is not finite or the next is longer. */
static int damped_newton(const Map *m) {
    double *v = m->packed, previous = INFINITY;
    const double *step = m->fused ? m->out : m->step;
    EACH(iteration, m->chained && m->adaptive ? ELEMENT_ITERATIONS : ALGEBRAIC_ITERATIONS) {
        double worst = 0, length = 0, poison = 0;
        if (call(m, m->slopes)) return 0;
        if (!m->fused) factorise(m), substitute(m);
        EACH(i, m->nv) {
            worst = larger(worst, fabs(step[i]) / step_tolerance(m, i, v[i] + step[i]));
            if (iteration) length = larger(length, fabs(step[i]) / m->allowance[i]);
            poison += fabs(step[i]);
        }
        if (poison < 1e300 && (worst <= 1 || length < 2 * previous)) {
            EACH(i, m->nv) v[i] += m->taken[i] = step[i], m->allowance[i] = step_tolerance(m, i, v[i]);
            if (worst <= 1) return 1;
            previous = worst;
        } else if (iteration) {
            EACH(i, m->nv) v[i] -= m->taken[i] /= 2;
        } else {
            return 0;
        }
    }
    return 0;
}

static inline void gather(Lane *sum, const Sparse *matrix, Count row, const double *values, const Lane *from) {
    for (int e = matrix->start[row]; e < matrix->start[row + 1]; e++) {
        const Lane *other = from + (Count)matrix->column[e] * LANES;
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
        for (int e = start[i]; e < diagonal[i]; e++) EACH_LANE sum[l] += m->factors[e] * rises[(Count)column[e] * LANES + l];
        EACH_LANE rises[i * LANES + l] = -sum[l];
    }
    for (Count i = m->nv - 1; i >= 0; i--) {
        EACH_LANE sum[l] = rises[i * LANES + l];
        for (int e = start[i + 1] - 1; e > diagonal[i]; e--) EACH_LANE sum[l] -= m->factors[e] * rises[(Count)column[e] * LANES + l];
        EACH_LANE rises[i * LANES + l] = sum[l] * m->factors[diagonal[i]];
    }
    EACH(i, m->size) {
        EACH_LANE sum[l] = (Lane){0};
        gather(sum, &m->Ex, i, m->out, before);
        gather(sum, &m->Ev, i, m->out, rises);
        EACH_LANE after[i * LANES + l] = sum[l];
    }
}

/* Make the block of the derivative that starts at column `left` that of the identity. */
static inline void start_block(const Map *m, Count left) {
    double *block = m->tangent + left * m->n;
    memset(block, 0, sizeof(double) * m->n * WIDTH);
    for (Count j = 0; j < WIDTH && left + j < m->n; j++) block[(left + j) * WIDTH + j] = 1;
}

/* Write a block into the columns from `left`. Returns whether it is finite. */
static inline int store_block(const Map *m, Count left, const double *block, double *jacobian) {
    Count n = m->n, width = n - left < WIDTH ? n - left : WIDTH;
    Lane poison = {0};
    EACH(i, m->size) {
        /* What a whole block writes past the end of its row, the next row overwrites. */
        if (width == WIDTH || (!left && i * n + WIDTH <= m->size * n)) memcpy(jacobian + i * n + left, block + i * WIDTH, sizeof(double) * WIDTH);
        else copy(jacobian + i * n + left, block + i * WIDTH, width);
        EACH_LANE poison += ((const Lane *)block)[i * LANES + l];
    }
    return finite_all((double *)&poison, WIDEST_VECTOR);
}

/* Chain this element's derivative onto those before it. The last element writes the result. */
static inline int differentiate(const Map *m, Count element, Count count, double *jacobian) {
    Count n = m->n, size = m->size;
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
    int finite = 1;
    for (Count left = 0; left < n; left += WIDTH) {
        double *block = m->tangent + left * n;
        if (!element) start_block(m, left);
        carry(m, (Lane *)block, (Lane *)m->spare);
        if (element + 1 < count) memcpy(block, m->spare, sizeof(double) * n * WIDTH);
        else finite &= store_block(m, left, m->spare, jacobian);
    }
    return finite;
}

#include "explicit.c"

static inline void guess(const Batch *b, Count k, int warm) {
    const Map *m = b->map;
    if (warm) copy(m->packed, ROW(b->v, k), m->nv);
    else EACH(i, m->nv) m->packed[i] = m->like[i] < m->n ? 0 : ROW(b->z, k)[m->like[i] - m->n];
}

/* Cross row k's interval in `count` elements, from the stored v if `warm`. The first element's v is left in `first`. */
static int cross(Batch *b, Count k, Count count, int warm, const double *probe, double *out, double *jacobian) {
    const Map *m = b->map;
    double *v = m->packed, *x = v + m->nv;
    const double *end = m->fused ? m->out + m->nv : m->end;
    int factored = 0;
    copy(x, ROW(b->x, k), m->n);
    if (probe) EACH(i, m->n) x[i] += probe[i];
    if (m->chained) x[m->n + m->nu + m->np] = *ROW(b->dt, k) / count;
    guess(b, k, warm);
    EACH(element, count) {
        if (element) copy(x, end, m->n);
        set_clock(b, k, element * x[m->n + m->nu + m->np]);
        b->elements++;
        if (!newton(m, jacobian != 0, &factored)) {
            /* A later element starts from its neighbour's solution, and a warm one has a cold start to fall back on. */
            if (element || (warm && m->chained)) return 0;
            guess(b, k, warm);
            if (!damped_newton(m)) return 0;
        }
        if (!finite_all(end, m->size)) return 0;
        if (!element) copy(m->first, v, m->nv);
        if (jacobian && !differentiate(m, element, count, jacobian)) return 0;
    }
    copy(out, end, m->size);
    return 1;
}

static inline double allowed(double absolute, double a, double b) { return absolute + STATE_RTOL * larger(fabs(a), fabs(b)); }

/* Whether the ends of row k's interval agree. With `rough`, the wider tolerance holds too. */
static inline int agree(const Batch *b, Count k, const double *coarse, const double *fine, int rough) {
    const Map *m = b->map;
    int agreed = 1;
    EACH(i, m->n) {
        double error = fabs(coarse[i] - fine[i]);
        agreed &= error <= allowed(m->tolerance[i], ROW(b->x, k)[i], fine[i]) || (rough && error <= m->rough[i]);
    }
    return agreed;
}

/* Step doubling with explicit elements, from `count` up. 0 if MOST_EXPLICIT are not enough; otherwise `out` is their end. */
static Count choose_explicit(Batch *b, Count k, Count count, const double *probe, double *out) {
    double *coarse = b->map->coarse, *fine = b->map->trial, *swap;
    if (count > MOST_EXPLICIT) return 0;
    for (int have = 0; count <= 2 * MOST_EXPLICIT; count *= 2) {
        int crossed = cross_explicitly(b, k, count, probe, fine, 0);
        if (have && crossed && agree(b, k, coarse, fine, 0)) return copy(out, coarse, b->map->n), count / 2;
        have = crossed;
        swap = coarse, coarse = fine, fine = swap;
    }
    return 0;
}

/* Step doubling from x + probe: the fewest elements, from `count` up, whose result twice as many confirm. Past `most`
 * it returns minus the last count, if that got across; and 0 if none did. */
static Count choose(Batch *b, Count k, Count count, Count most, const double *probe) {
    const Map *m = b->map;
    double *coarse = m->coarse, *fine = m->trial, *swap;
    int have = 0;
    for (;; count *= 2) {
        int crossed = cross(b, k, count, 0, probe, fine, 0);
        if (have && crossed && agree(b, k, coarse, fine, count > ROUGH_FROM)) return count / 2;
        if (crossed) copy(ROW(b->v, k), m->first, m->nv);
        int late = count >= ROUGH_FROM && b->clock && b->clock() > b->deadline;
        if (count > most || late) {
            if (crossed && (count > MOST_STEPS || late)) b->inaccurate = 1;
            return crossed ? -count : 0;
        }
        have = crossed;
        swap = coarse, coarse = fine, fine = swap;
    }
}

static int cross_anyhow(Batch *b, Count k, Count count, double *out, double *jacobian) {
    count = count < 0 ? -count : count;
    return cross(b, k, count, 1, 0, out, jacobian) || cross(b, k, count, 0, 0, out, jacobian);
}

static inline int moved(const Map *m, const double *x, const double *checked_at) {
    int far = 0;
    EACH(i, m->n) far |= fabs(x[i] - checked_at[i]) > MOVED * allowed(m->atol[i], x[i], checked_at[i]);
    return far;
}

/* Cross in one explicit element, and check it. Its derivative gives what step doubling would cross again for, the end
 * from the probe, to first order. So this passes only within half of the tolerance. */
static inline int cross_at_once(Batch *b, Count k, double *out, double *jacobian) {
    const Map *m = b->map;
    int agreed = cross_explicitly(b, k, 1, 0, out, jacobian) && cross_explicitly(b, k, 2, m->probe, m->trial, 0);
    EACH(i, m->n) if (agreed) {
        double error = out[i] - m->trial[i];
        EACH(j, m->n) error += jacobian[i * m->n + j] * m->probe[j];
        agreed = 2 * fabs(error) <= allowed(m->tolerance[i], ROW(b->x, k)[i], m->trial[i]);
    }
    return agreed;
}

/* An interval is tried with explicit elements when it is new, and keeps them for as long as few enough do. */
static inline int evaluate_explicitly(Batch *b, Count k, double *out, double *jacobian) {
    const Map *m = b->map;
    double *steps = ROW(b->steps, k), *explicit = ROW(b->explicit, k);
    Count count = (Count)*steps;
    if (count < 0 || (count && !*explicit)) return 0;
    if (count && !moved(m, ROW(b->x, k), ROW(b->checked_at, k)) && cross_explicitly(b, k, count, 0, out, jacobian)) return 1;
    int single = count ? count == 1 : k && *ROW(b->steps, k - 1) == 1 && *ROW(b->explicit, k - 1);
    if (single && jacobian && cross_at_once(b, k, out, jacobian)) {
        count = 1;
    } else {
        count = choose_explicit(b, k, count ? count : fewest_stable(b, k), jacobian ? m->probe : 0, out);
        if (!count || (jacobian && !cross_explicitly(b, k, count, 0, out, jacobian))) return 0;
    }
    *steps = (double)count, *explicit = 1;
    copy(ROW(b->checked_at, k), ROW(b->x, k), m->n);
    return 1;
}

static inline int evaluate(Batch *b, Count k) {
    const Map *m = b->map;
    double *out = ROW(b->out, k), *jacobian = b->jacobian.data ? ROW(b->jacobian, k) : 0;
    if (!m->chained) return cross(b, k, 1, 1, 0, out, jacobian);
    double *steps = ROW(b->steps, k), dt = *ROW(b->dt, k);
    const double *x = ROW(b->x, k);
    if (dt == 0) {
        copy(out, x, m->n);
        if (jacobian) EACH(i, m->n) EACH(j, m->n) jacobian[i * m->n + j] = i == j;
        copy(m->first, ROW(b->v, k), m->nv);
        return 1;
    }
    Count count = (Count)fabs(*steps);
    int was_explicit = *steps > 0 && m->rates && *ROW(b->explicit, k);
    if (*steps < 0 && cross(b, k, count, 0, 0, out, jacobian)) return 1;
    if (!m->adaptive) {
        if (*steps > 0 && cross(b, k, count, 1, 0, out, jacobian)) return 1;
        count = (Count)larger(1, ceil(dt / m->longest - 0.3));
        if (!cross(b, k, count, 0, 0, out, jacobian)) return 0;
        *steps = count;
        return 1;
    }
    if (*steps > 0 && !was_explicit && !moved(m, x, ROW(b->checked_at, k)) && cross(b, k, count, 1, 0, out, jacobian)) return 1;
    /* A count that a wild iterate drove up must not stay; a modest one only grows, so that iterations settle. */
    Count least = count && count <= 8 && !was_explicit ? count : 1;
    Count most = *steps > 0 ? (Count)larger(TRIAL_STEPS, TRIAL_GROWTH * *steps) / 2 : MOST_STEPS;
    if (most > MOST_STEPS) most = MOST_STEPS;
    /* The probe may lie outside the model's domain, or be easier to cross from than the state. */
    if (!(jacobian && (count = choose(b, k, least, most, m->probe)) && cross_anyhow(b, k, count, out, jacobian))) {
        if (!((count = choose(b, k, least, most, 0)) && cross_anyhow(b, k, count, out, jacobian))) return 0;
    }
    *steps = fabs((double)count), *ROW(b->explicit, k) = 0;
    /* A count that was cut short is checked again next time, and may then grow further. */
    if (count > 0 || *steps > MOST_STEPS) copy(ROW(b->checked_at, k), x, m->n);
    return 1;
}

/* Rows `first` to `last` - 1. A row that fails gets NaN, and keeps a usable warm start. */
int run(Batch *b, int first, int last) {
    const Map *m = b->map;
    double *u = m->packed + m->nv + m->n;
    int succeeded = 1;
    copy(u + m->nu, m->p, m->np);
    for (Count k = first; k < last; k++) {
        copy(u, ROW(b->u, k), m->nu);
        double *out = ROW(b->out, k), *jacobian = b->jacobian.data ? ROW(b->jacobian, k) : 0;
        if (!(m->rates && *ROW(b->dt, k) && evaluate_explicitly(b, k, out, jacobian))) {
            if (!evaluate(b, k)) {
                EACH(i, m->size) out[i] = NAN;
                succeeded = 0;
                continue;
            }
            copy(ROW(b->v, k), m->first, m->nv);
        }
        for (Count i = m->first_noise; i < m->first_unknown && *ROW(b->dt, k); i++) {
            out[i] = 0;
            if (jacobian) memset(jacobian + i * m->n, 0, sizeof(double) * m->n);
        }
    }
    return succeeded;
}
