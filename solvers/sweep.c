/* The compiled twin of sweep.py, which explains each array and function. The structure is mirrored in sweep_native.py.
 *
 * STATES and OUTPUTS (macros) fix the sizes of a small model, so that every loop unrolls. Where they are 0, the sizes
 * are read at run time and the products go to BLAS. */
#include <math.h>
#include <string.h>

typedef void (*Gemm)(char *, char *, int *, int *, int *, double *, const double *, int *, const double *, int *,
                     double *, double *, int *);

typedef struct {
    long n, ny, ng, width;
    double period, joseph;
    Gemm gemm;
    double *table, *blank, *t, *y, *u, *whiten, *weight, *lower, *upper, *x, *z, *kept_costate, *filtered, *bound;
    double *expected, *dt, *held, *noise, *steps, *active, *prior_mean, *prior_cov;
    long nu, nz;
    double *point, *F, *A, *E, *C, *ahead, *predicted, *shift, *cov, *rows, *gains, *errors, *trial, *costate, *start;
    double *size, *slack, *floor, *vague, *near, *typical, *Q, *R, *full_whiten, *room, *forces;
    long long *places;
    double *in_y, *in_held, *out_mean, *out_cov, *out_innovation, *out_innovation_cov, *work;
} Sweep;

enum { VIOLATED = 1, LOST = 2, AT_BOUND = 1 };

#define N (STATES ? STATES : s->n)
#define NY (STATES ? OUTPUTS : s->ny)
#define NE (NY + s->ng)
#define ROW(column, k) (s->column + (k) * s->width)
#define INLINE static inline __attribute__((always_inline))
#define NODES(k, first, last) for (long k = (first); k < (last); k++)
#if STATES && STATES <= 4
#define EACH(i, count) _Pragma("GCC unroll 4") for (long i = 0; i < (count); i++)
#else
#define EACH(i, count) for (long i = 0; i < (count); i++)
#endif

INLINE void copy(double *to, const double *from, long count) { memcpy(to, from, sizeof(double) * count); }
INLINE double clip(double value, double lower, double upper) { return value < lower ? lower : value > upper ? upper : value; }

/* out (m x n) = keep * out + sign * op(a) op(b), all by row; op transposes where the flag is set. */
INLINE void product(const Sweep *s, int m, int n, int k, double sign, const double *a, int ta, const double *b, int tb,
                    double keep, double *restrict out) {
    if (STATES) {
        EACH(i, m) EACH(j, n) {
            double sum = 0;
            EACH(l, k) sum += (ta ? a[l * m + i] : a[i * k + l]) * (tb ? b[j * k + l] : b[l * n + j]);
            out[i * n + j] = keep ? out[i * n + j] + sign * sum : sign * sum;
        }
    } else {
        int lda = ta ? m : k, ldb = tb ? k : n;
        s->gemm(tb ? "T" : "N", ta ? "T" : "N", &n, &m, &k, &sign, b, &ldb, a, &lda, &keep, out, &n);
    }
}

/* out (n) += sign * v (m) times a (m x n). */
INLINE void mix(long m, long n, double sign, const double *v, const double *a, double *restrict out) {
    EACH(i, m) {
        double factor = sign * v[i];
        EACH(j, n) out[j] += factor * a[i * n + j];
    }
}

/* out (m) += sign * a (m x n) times v (n). */
INLINE void apply(long m, long n, double sign, const double *a, const double *v, double *restrict out) {
    EACH(i, m) {
        double sum = 0;
#if !STATES
#pragma omp simd reduction(+ : sum)
#endif
        for (long j = 0; j < n; j++) sum += a[i * n + j] * v[j];
        out[i] += sign * sum;
    }
}

INLINE void symmetrise(long n, double *a) {
    EACH(i, n) EACH(j, i) a[i * n + j] = a[j * n + i] = 0.5 * (a[i * n + j] + a[j * n + i]);
}

void open_node(const Sweep *s, int count, double dt, double t) {
    long k = count - 1;
    copy(ROW(table, count), s->blank, s->width);
    *ROW(dt, k) = dt, *ROW(steps, k) = 0, *ROW(t, count) = t;
    copy(ROW(z, count), ROW(z, k), s->nz);
    copy(ROW(held, k), s->in_held, s->nu);
    copy(ROW(u, count), s->in_held, s->nu);
    EACH(i, N * N) ROW(noise, k)[i] = s->Q[i] * (dt / s->period);
}

void extend(const Sweep *s, int count) {
    long k = count - 1;
    EACH(i, N) ROW(filtered, k)[i] = ROW(x, k)[i] = clip(s->F[(k - 1) * N + i], ROW(lower, k)[i], ROW(upper, k)[i]);
    *ROW(bound, k) = *ROW(bound, k - 1);
}

void mark(const Sweep *s, int count) { NODES(k, 0, count) copy(s->point + k * N, ROW(x, k), N); }

void expect(const Sweep *s, int count) {
    long k = count - 1;
    const double *C = s->C + k * NE * N;
    copy(ROW(expected, k), s->E + k * NE, NY);
    copy(s->out_innovation_cov, s->R, NY * NY);
    product(s, NY, N, N, 1, C, 0, s->predicted + k * N * N, 0, 0, s->work);
    product(s, NY, NY, N, 1, s->work, 0, C, 1, 1, s->out_innovation_cov);
}

void receive(const Sweep *s, int count) {
    long last = count - 1;
    copy(ROW(y, last), s->in_y, NY);
    copy(ROW(whiten, last), s->full_whiten, NY * NY);
    EACH(i, NY) s->out_innovation[i] = s->in_y[i] - ROW(expected, last)[i];
    NODES(k, 0, count) copy(s->start + k * N, ROW(x, k), N);
}

INLINE void correct(const Sweep *s, long k, double *work) {
    const double *P = s->predicted + k * N * N, *C = s->C + k * NE * N, *y = ROW(y, k), *T = ROW(whiten, k);
    double *restrict rows = s->rows + k * NY * N, *restrict gains = s->gains + k * NY * N;
    double *restrict errors = s->errors + k * NY, *restrict cov = s->cov + k * N * N, *restrict shift = s->shift + k * N;
    double *c = work, *K = c + NY * N, *miss = K + NY * N, *L = miss + NY * N, largest = 0;
    EACH(i, NY) {
        double root = ROW(weight, k)[i] == 1 ? 1 : sqrt(ROW(weight, k)[i]);
        errors[i] = 0;
        EACH(j, N) c[i * N + j] = 0;
        EACH(l, i + 1) if (T[i * NY + l] != 0) {
            double factor = root * T[i * NY + l];
            errors[i] += factor * (y[l] - s->E[k * NE + l]);
            EACH(j, N) c[i * N + j] += factor * C[l * N + j];
        }
    }
    apply(NY, N, -1, c, s->ahead + k * N, errors);
    product(s, NY, N, N, 1, c, 0, P, 0, 0, gains);
    product(s, NY, NY, N, 1, gains, 0, c, 1, 0, L);
    copy(rows, c, NY * N);
    /* Cholesky by row, applied as it goes. The diagonal of L holds inverses. */
    EACH(i, NY) {
        double pivot = L[i * NY + i] + 1;
        if (pivot > largest) largest = pivot;
        EACH(j, i) {
            double sum = L[i * NY + j];
            EACH(l, j) sum -= L[i * NY + l] * L[j * NY + l];
            L[i * NY + j] = sum *= L[j * NY + j];
            pivot -= sum * sum;
            errors[i] -= sum * errors[j];
            EACH(l, N) rows[i * N + l] -= sum * rows[j * N + l], gains[i * N + l] -= sum * gains[j * N + l];
        }
        double inverse = L[i * NY + i] = 1 / sqrt(pivot);
        errors[i] *= inverse;
        EACH(l, N) rows[i * N + l] *= inverse, gains[i * N + l] *= inverse;
    }
    copy(shift, s->ahead + k * N, N);
    mix(NY, N, 1, errors, gains, shift);
    copy(cov, P, N * N);
    product(s, N, N, NY, -1, gains, 1, gains, 0, 1, cov);
    if (largest > s->joseph) {
        for (long i = NY - 1; i >= 0; i--) EACH(l, N) {
            double sum = gains[i * N + l];
            for (long j = i + 1; j < NY; j++) sum -= L[j * NY + i] * K[j * N + l];
            K[i * N + l] = sum * L[i * NY + i];
        }
        copy(miss, K, NY * N);
        product(s, NY, N, N, -1, c, 0, cov, 1, 1, miss);
        product(s, N, N, NY, 1, miss, 1, K, 0, 1, cov);
        symmetrise(N, cov);
    }
}

void factor(const Sweep *s, int first, int count) {
    double small[STATES * STATES + 3 * STATES * OUTPUTS + OUTPUTS * OUTPUTS + 1], *work = STATES ? small : s->work;
    NODES(k, first, count) {
        double *ahead = s->ahead + k * N, *P = s->predicted + k * N * N;
        if (k == 0) {
            EACH(i, N) ahead[i] = s->prior_mean[i] - s->point[i];
            copy(P, s->prior_cov, N * N);
        } else if (k > first) {
            const double *A = s->A + (k - 1) * N * N;
            EACH(i, N) ahead[i] = s->F[(k - 1) * N + i] - s->point[k * N + i];
            apply(N, N, 1, A, s->shift + (k - 1) * N, ahead);
            product(s, N, N, N, 1, A, 0, s->cov + (k - 1) * N * N, 0, 0, work);
            copy(P, ROW(noise, k - 1), N * N);
            product(s, N, N, N, 1, work, 0, A, 1, 1, P);
            symmetrise(N, P);
        }
        correct(s, k, work);
    }
}

/* Row i of the linearised [x; g] at node k of `trial`. */
INLINE double limited(const Sweep *s, long k, long i) {
    if (i < N) return s->trial[k * N + i];
    long row = k * NE + NY + i - N;
    double value = s->E[row];
    EACH(j, N) value += s->C[row * N + j] * (s->trial[k * N + j] - s->point[k * N + j]);
    return value;
}

int judge(const Sweep *s, int count) {
    double *spread = s->work, size = 0, poison = 0;
    int violated = 0;
    EACH(i, N) {
        double sd = sqrt(fabs(s->cov[((count - 1) * N + i) * N + i]));
        spread[i] = (sd > s->typical[i] ? s->typical[i] : sd) + s->floor[i];
    }
    NODES(k, 0, count) {
        const double *x = ROW(x, k), *trial = s->trial + k * N, *lower = ROW(lower, k), *upper = ROW(upper, k);
        EACH(i, N) {
            double step = fabs(trial[i] - x[i]) / (spread[i] + 1e-8 * fabs(x[i]));
            size = step > size ? step : size;
            poison += step;
            violated |= (lower[i] - trial[i] > s->slack[i]) | (trial[i] - upper[i] > s->slack[i]);
        }
        NODES(i, N, N + s->ng) {
            double value = limited(s, k, i);
            violated |= (value < lower[i]) | (value > upper[i]);
        }
    }
    *s->size = size;
    return poison < 1e100 ? violated * VIOLATED : LOST;
}

/* One node of the backward pass: from the pull of the later nodes to the costate, and on to the pull on node k - 1. */
INLINE void pull_back(const Sweep *s, long k, const double *errors, double *pull, double *costate, double *left) {
    copy(left, errors, NY);
    apply(NY, N, -1, s->gains + k * NY * N, pull, left);
    copy(costate, pull, N);
    mix(NY, N, 1, left, s->rows + k * NY * N, costate);
    EACH(i, N) pull[i] = 0;
    if (k) mix(N, N, 1, costate, s->A + (k - 1) * N * N, pull);
}

int solve(const Sweep *s, int count) {
    double small[STATES + OUTPUTS + 1], *pull = STATES ? small : s->work;
    EACH(i, N) pull[i] = 0;
    for (long k = count - 1; k >= 0; k--) {
        double *trial = s->trial + k * N;
        copy(trial, s->shift + k * N, N);
        mix(N, N, 1, pull, s->cov + k * N * N, trial);
        EACH(i, N) trial[i] += s->point[k * N + i];
        pull_back(s, k, s->errors + k * NY, pull, s->costate + k * N, pull + N);
    }
    return judge(s, count);
}

/* One force (count x n). `errors` is scratch of count x ny. */
static void respond_to(const Sweep *s, long count, const double *force, double *moves, double *costates, double *errors) {
    double small[STATES + OUTPUTS + 1], *pull = STATES ? small : s->work;
    int started = 0;
    memset(moves, 0, sizeof(double) * count * N);
    memset(errors, 0, sizeof(double) * count * NY);
    NODES(k, 0, count) {
        double *move = moves + k * N;
        if (started) {
            apply(N, N, 1, s->A + (k - 1) * N * N, move - N, move);
            apply(NY, N, -1, s->rows + k * NY * N, move, errors + k * NY);
            mix(NY, N, 1, errors + k * NY, s->gains + k * NY * N, move);
        }
        EACH(i, N) if (force[k * N + i] != 0) mix(1, N, 1, force + k * N + i, s->cov + (k * N + i) * N, move), started = 1;
    }
    EACH(i, N) pull[i] = 0;
    for (long k = count - 1; k >= 0; k--) {
        mix(N, N, 1, pull, s->cov + k * N * N, moves + k * N);
        EACH(i, N) pull[i] += force[k * N + i];
        pull_back(s, k, errors + k * NY, pull, costates + k * N, pull + N);
    }
}

void respond(const Sweep *s, int count, int m, const double *forces, double *moves, double *costates, double *errors) {
    NODES(j, 0, m) respond_to(s, count, forces + j * count * N, moves + j * count * N, costates + j * count * N, errors);
}

#include "solvers/active_set.c"

void accept_trial(const Sweep *s, int count) {
    NODES(k, 0, count) {
        EACH(i, N) ROW(x, k)[i] = clip(s->trial[k * N + i], ROW(lower, k)[i], ROW(upper, k)[i]);
        copy(ROW(kept_costate, k), s->costate + k * N, N);
    }
}

int publish(const Sweep *s, int count, int bound) {
    long k = count - 1;
    const double *x = ROW(x, k);
    int any = 0;
    copy(s->out_mean, x, N);
    copy(ROW(filtered, k), x, N);
    copy(s->out_cov, s->cov + k * N * N, N * N);
    *ROW(bound, k) = bound;
    EACH(i, N) {
        int near = (x[i] - ROW(lower, k)[i] <= s->floor[i]) | (ROW(upper, k)[i] - x[i] <= s->floor[i]);
        s->near[i] = near, any |= near;
    }
    return any * AT_BOUND;
}

int carry(const Sweep *s) {
    double *offset = s->work;
    int own = *s->bound != 0;
    EACH(i, N) if (s->point[i] + s->shift[i] < s->lower[i] || s->point[i] + s->shift[i] > s->upper[i]) {
        if (s->cov[i * N + i] > s->vague[i] * s->vague[i]) return 1;
        own = 1;
    }
    EACH(i, N) offset[i] = own ? s->filtered[i] - s->point[i] : s->shift[i];
    copy(s->prior_mean, s->F, N);
    apply(N, N, 1, s->A, offset, s->prior_mean);
    copy(s->prior_cov, s->predicted + N * N, N * N);
    return 0;
}

void slide(const Sweep *s, int count) { memmove(s->table, ROW(table, 1), sizeof(double) * s->width * (count - 1)); }
