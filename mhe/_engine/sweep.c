/* The passes over a window, which are compiled for the sizes of a small model: the twin of solvers/sweep.py. */
#include "common.h"
#include "kalman.c"
#include "trust.c"
#include "filter.c"
#include "force.c"

#define LANES (STATES ? FEWEST_LANES : w->lanes)

#define BAND(k, transposed) ((Band){N, AT(A, k), AT(pattern, k), transposed})

/* out += A v, or A' v, of the interval after node k. Its factors must be up to date. */
INLINE void through(const Window *w, Count k, int transposed, const double *v, double *restrict out) {
    if (BANDED(&w->algebra)) band_apply(BAND(k, transposed), v, out);
    else if (transposed) mix(N, N, 1, v, AT(A, k), out);
    else apply(N, N, 1, AT(A, k), v, out);
}

/* out = the same, for LANES vectors side by side. */
INLINE void all_through(const Window *w, Count k, int transposed, const double *v, double *restrict out) {
    if (BANDED(&w->algebra)) band_times(BAND(k, transposed), LANES, v, out);
    else product(&w->algebra, N, LANES, N, 1, AT(A, k), transposed, v, 0, 0, out);
}

/* Make an equality the white reading `row` of node k. */
static void read_equality(const Window *w, Count k, Count row) {
    Count i = w->equalities[row - NY];
    double *c = AT(slopes, k) + row * N, spread = 1e-150;
    EACH(j, N) {
        c[j] = limit_slope(w, k, i, j);
        spread += fabs(c[j]) * (EXACT * smaller(w->typical[j], sqrt(fabs(AT(predicted, k)[j * N + j]))) + w->algebra.slack[j]);
    }
    if (w->softness[i] > 0) spread = sqrt(w->softness[i]);
    EACH(j, N) c[j] /= spread;
    AT(misses, k)[row] = spread > 1e-150 ? (AT(lower, k)[i] - limited(w, k, i, AT(point, k))) / spread : 0;
}

/* The covariances from node `first`'s readings on. They do not depend on the prior's mean. */
static void filter_covariances(const Window *w, Count first) {
    const Algebra *a = &w->algebra;
    RANGE(k, first, COUNT) {
        double *P = AT(predicted, k);
        int read = NM > NY;
        if (k == 0) copy(P, w->prior_cov, N * N);
        else if (k > first) propagate(a, AT(A, k - 1), AT(cov, k - 1), AT(noise, k - 1), P, AT(pattern, k - 1));
        EACH(i, NY) read |= AT(y, k)[i] == AT(y, k)[i];
        if (read) {
            standardise(a, AT(whiten, k), AT(weight, k), AT(y, k), AT(E, k), AT(C, k), AT(slopes, k), AT(misses, k));
            RANGE(row, NY, NM) read_equality(w, k, row);
            correct(a, P, AT(cov, k), AT(slopes, k), AT(cross, k), AT(misses, k), AT(variances, k));
        } else {
            copy(AT(cov, k), P, N * N), clear(AT(slopes, k), NM * N), clear(AT(cross, k), NM * N);
            EACH(i, NM) AT(misses, k)[i] = 0, AT(variances, k)[i] = 1;
        }
    }
}

#if STATES && STATES <= 7 && WIDEST_VECTOR >= 2
/* Rows this short do not fill vectors. So the means without and with the marginal force share them, in registers. */
static void filter_means(const Window *w, Count first) {
    Two shift[STATES], ahead[STATES], surprise[OUTPUTS + 1];
    EACH(i, N) shift[i] = first ? (Two){AT(shift, first - 1)[i], AT(forced_shift, first - 1)[i]} : (Two){0};
    RANGE(k, first, COUNT) {
        const double *reached = k ? AT(F, k - 1) : w->prior_mean, *point = AT(point, k), *slopes = AT(slopes, k);
        EACH(i, N) ahead[i] = (Two){0} + (reached[i] - point[i]);
        if (k) EACH(j, N) EACH(i, N) ahead[i] += AT(A, k - 1)[i * N + j] * shift[j];
        EACH(i, N) shift[i] = ahead[i];
        if (w->directions) RANGE(j, N - w->directions, N) EACH(i, N) shift[i] += AT(cov, k)[j * N + i] * (Two){0, AT(force, k)[j]};
        EACH(i, NM) {
            surprise[i] = (Two){0} + AT(misses, k)[i];
            EACH(j, N) surprise[i] -= slopes[i * N + j] * ahead[j];
            EACH(j, N) shift[j] += AT(cross, k)[i * N + j] * surprise[i];
        }
        EACH(i, N) AT(ahead, k)[i] = ahead[i][0], AT(shift, k)[i] = shift[i][0], AT(forced_shift, k)[i] = shift[i][1];
        EACH(i, NM) AT(surprise, k)[i] = surprise[i][0], AT(forced_surprise, k)[i] = surprise[i][1];
    }
}
#else
/* Node k's readings take the mean from `ahead` to `shift`. */
INLINE void read_means(const Window *w, Count k, const double *ahead, double *restrict surprise, double *restrict shift) {
    EACH(i, NM) surprise[i] = AT(misses, k)[i];
    apply(NM, N, -1, AT(slopes, k), ahead, surprise);
    ACROSS(i, N) shift[i] = ahead[i];
    mix(NM, N, 1, surprise, AT(cross, k), shift);
}

/* The means without and with the marginal force share one pass, as reading A is most of a large model's time. */
static void filter_means(const Window *w, Count first) {
    double small[STATES + 1], *restrict pushed = STATES ? small : w->algebra.work;
    RANGE(k, first, COUNT) {
        double *restrict ahead = AT(ahead, k);
        const double *reached = k ? AT(F, k - 1) : w->prior_mean, *point = AT(point, k);
        ACROSS(i, N) ahead[i] = pushed[i] = reached[i] - point[i];
        if (k) through(w, k - 1, 0, AT(shift, k - 1), ahead);
        if (k && w->directions) through(w, k - 1, 0, AT(forced_shift, k - 1), pushed);
        read_means(w, k, ahead, AT(surprise, k), AT(shift, k));
        if (w->directions) read_means(w, k, pushed, AT(forced_surprise, k), AT(forced_shift, k));
        RANGE(i, N - w->directions, N) add(N, AT(force, k)[i], AT(cov, k) + i * N, AT(forced_shift, k));
    }
}
#endif

void filter_forwards(const Window *w, Count first, Count first_mean) { filter_covariances(w, first), filter_means(w, first_mean); }

/* One node of the backward pass: from the pull of the later nodes to the costate, and on to the pull on node k - 1. */
INLINE void pull_back(const Window *w, Count k, const double *slopes, const double *cross, const double *surprise,
                      double *pull, double *costate, double *left) {
    EACH(i, NM) left[i] = surprise[i];
    apply(NM, N, -1, cross, pull, left);
    ACROSS(i, N) costate[i] = pull[i], pull[i] = 0;
    mix(NM, N, 1, left, slopes, costate);
    if (k) through(w, k - 1, 1, costate, pull);
}

/* What forces (count x n) add to each filtered mean, and to its node's surprise. */
static void push_forwards(const Window *w, const double *forces, double *restrict moves, double *restrict surprises) {
    int started = 0;
    NODES(k) {
        double *move = moves + k * N, *surprise = surprises + k * NM;
        EACH(i, N) move[i] = 0;
        EACH(i, NM) surprise[i] = 0;
        if (started) {
            through(w, k - 1, 0, move - N, move);
            apply(NM, N, -1, AT(slopes, k), move, surprise);
            mix(NM, N, 1, surprise, AT(cross, k), move);
        }
        EACH(i, N) if (forces[k * N + i] != 0) add(N, forces[k * N + i], AT(cov, k) + i * N, move), started = 1;
    }
}

/* Fill `trial` and its costate. `forces` add to the marginal one, and may be null; the rest is room for `push_forwards`. */
void smooth_backwards(const Window *w, const double *forces, double *moves, double *surprises) {
    double small[STATES + OUTPUTS + 1], *pull = STATES ? small : w->algebra.work;
    const Count shifts = w->directions ? w->at.forced_shift : w->at.shift, own = w->directions ? w->at.forced_surprise : w->at.surprise;
    if (forces) push_forwards(w, forces, moves, surprises);
    EACH(i, N) pull[i] = 0;
    for (Count k = LAST; k >= 0; k--) {
        double *restrict trial = AT(trial, k), *surprise = forces ? surprises + k * NM : ROW(k) + own;
        const double *shift = ROW(k) + shifts, *point = AT(point, k);
        ACROSS(i, N) trial[i] = shift[i];
        if (forces) add(N, 1, moves + k * N, trial);
        mix(N, N, 1, pull, AT(cov, k), trial), add(N, 1, point, trial);
        if (w->directions) add(N, 1, AT(force, k), pull);
        if (forces) add(N, 1, forces + k * N, pull), add(NM, 1, ROW(k) + own, surprise);
        pull_back(w, k, AT(slopes, k), AT(cross, k), surprise, pull, AT(trial_costate, k), pull + N);
    }
}

/* The largest move from x to `trial` in standard deviations, infinite if any is NaN; and whether a limit is passed. */
double measure(const Window *w, int *violated) {
    /* Each variable has sums of its own, so that a node takes a few vector operations. */
    double small[4 * STATES + 1], *restrict unit = STATES ? small : w->algebra.work, size = 0, poison = 0;
    double *restrict sizes = unit + N, *restrict sums = sizes + N, *restrict beyond = sums + N;
    int any = 0;
    EACH(i, N) unit[i] = smaller(w->typical[i], sqrt(fabs(AT(cov, LAST)[i * N + i]))) + w->negligible[i];
    EACH(i, N) sizes[i] = sums[i] = beyond[i] = 0;
    NODES(k) {
        const double *x = AT(x, k), *trial = AT(trial, k), *lower = AT(lower, k), *upper = AT(upper, k);
#pragma omp simd
        RANGE(i, 0, N) {
            double move = fabs(trial[i] - x[i]) / (unit[i] + ROUNDING * fabs(x[i]));
            sizes[i] = larger(move, sizes[i]), sums[i] += move;
            beyond[i] = larger(larger(lower[i] - trial[i], trial[i] - upper[i]), beyond[i]);
        }
        RANGE(i, N, NL) {
            double value = limited(w, k, i, trial);
            any |= (value < lower[i]) | (value > upper[i]);
        }
    }
    EACH(i, N) size = larger(sizes[i], size), poison += sums[i], any |= beyond[i] > w->algebra.slack[i];
    *violated = any;
    return poison == poison ? size : INFINITY;
}

/* Node k's r = T (y - h). A path is given by its column's place in a row. */
void whiten_misses(const Window *w, Count k, Count path, double *restrict r) {
    double small[STATES + OUTPUTS + 1], *restrict away = STATES ? small : w->algebra.work, *restrict miss = away + N;
    const double *x = ROW(k) + path, *point = AT(point, k), *y = AT(y, k), *T = AT(whiten, k);
#pragma omp simd
    RANGE(j, 0, N) away[j] = x[j] - point[j];
    UNROLLED(i, NY) {
        miss[i] = y[i] == y[i] ? y[i] - AT(E, k)[i] - dot(N, AT(C, k) + i * N, away) : 0, r[i] = 0;
        UNROLLED(j, i + 1) r[i] += T[i * NY + j] * miss[j];
    }
}

/* Make `trial` the solution, within the bounds. */
void accept_trial(const Window *w) {
    NODES(k) {
        double *restrict x = AT(x, k), *restrict costate = AT(costate, k);
        const double *trial = AT(trial, k), *lower = AT(lower, k), *upper = AT(upper, k), *found = AT(trial_costate, k);
        EACH(i, N) x[i] = smaller(upper[i], larger(lower[i], trial[i])), costate[i] = found[i];
    }
}

/* The twin of `staleness` in solvers/staleness.py. */
double staleness(const Window *w, double small, double *farthest, Count *calm) {
    double total = 0;
    *farthest = 0, *calm = 0;
    NODES(k) {
        const double *x = AT(x, k), *point = AT(point, k), *cov = AT(cov, k), *negligible = w->negligible;
        double square = 0;
#pragma omp simd reduction(max : square)
        RANGE(i, 0, N) square = larger((x[i] - point[i]) * (x[i] - point[i]) / (fabs(cov[i * N + i]) + negligible[i] * negligible[i]), square);
        double move = sqrt(square);
        total += (move + move * move) * (move + move * move), *farthest = larger(move, *farthest);
        *calm += total < small * small;
    }
    return sqrt(total);
}

#include "responses.c"
#include "held.c"
