/* The dual active-set method: the twin of _base/quadratic.py. The factor is kept while candidates are added. */

enum { IDLE, ACTIVE, WAIVED };

#define PACKED(matrix, i) ((matrix) + (i) * ((i) + 1) / 2)

static double correlation(const Dual *d, Count i, Count j) { return i > j ? PACKED(d->M, i)[j] : PACKED(d->M, j)[i]; }

/* v <- L^-1 v and v <- L'^-1 v. The diagonal of L holds inverses. */
static void solve_lower(const Dual *d, double *v) {
    RANGE(i, 0, d->active_count) v[i] = (v[i] - dot(i, PACKED(d->L, i), v)) * PACKED(d->L, i)[i];
}

static void solve_upper(const Dual *d, double *v) {
    for (Count i = d->active_count - 1; i >= 0; i--) add(i, -(v[i] *= PACKED(d->L, i)[i]), PACKED(d->L, i), v);
}

/* Put candidate j's row of L in `explained`, and return the share of its variance that the active limits leave. */
static double explain(const Dual *d, Count j) {
    RANGE(i, 0, d->active_count) d->explained[i] = correlation(d, j, d->active[i]);
    solve_lower(d, d->explained);
    return 1 - dot(d->active_count, d->explained, d->explained);
}

static void append(Dual *d, Count j, double left) {
    Count i = d->active_count++;
    copy(PACKED(d->L, i), d->explained, i);
    PACKED(d->L, i)[i] = 1 / sqrt(left), d->active[i] = j, d->standing[j] = ACTIVE;
}

/* Take row r out of L, and make the rest triangular again by Givens rotations. */
static void release(Dual *d, Count r) {
    double *cosines = d->explained, *sines = d->relief + d->room;
    d->forces[d->active[r]] = 0, d->standing[d->active[r]] = IDLE;
    RANGE(i, r + 1, d->active_count) {
        const double *from = PACKED(d->L, i);
        double *to = PACKED(d->L, i - 1), carried = from[r], diagonal = 1 / from[i];
        copy(to, from, r);
        RANGE(j, r, i - 1) {
            to[j] = cosines[j] * carried + sines[j] * from[j + 1];
            carried = cosines[j] * from[j + 1] - sines[j] * carried;
        }
        to[i - 1] = 1 / sqrt(carried * carried + diagonal * diagonal);
        cosines[i - 1] = carried * to[i - 1], sines[i - 1] = diagonal * to[i - 1];
        d->active[i - 1] = d->active[i];
    }
    d->active_count--;
}

/* What the forces leave of candidate j's shortfall, scaled. */
static double unmet(const Dual *d, Count j) {
    double left = d->scale[j] * d->shortfall[j];
    RANGE(i, 0, d->active_count) left -= correlation(d, j, d->active[i]) * d->forces[d->active[i]];
    return left;
}

/* Meet the active limits and the candidates from `first` exactly, leaving out those that would have to pull. */
static void start_from_guess(Dual *d, Count first) {
    RANGE(j, first, d->count) {
        double left = d->scale[j] ? explain(d, j) : 0;
        if (left > CLEARLY_INDEPENDENT) append(d, j, left);
    }
    for (Count before = -1; before != d->active_count;) {
        before = d->active_count;
        RANGE(i, 0, before) d->relief[i] = d->scale[d->active[i]] * d->shortfall[d->active[i]];
        solve_lower(d, d->relief), solve_upper(d, d->relief);
        for (Count i = before - 1; i >= 0; i--) {
            d->forces[d->active[i]] = d->relief[i];
            if (d->relief[i] < 0) release(d, i);
        }
    }
}

/* Raise force j until its limit is met, releasing any whose force falls to zero. 0 if nothing moves it. */
static int impose_one(Dual *d, Count j, double missing) {
    for (;;) {
        double left = explain(d, j), rise = left > DEPENDENT ? missing / left : INFINITY;
        Count released = -1;
        copy(d->relief, d->explained, d->active_count);
        solve_upper(d, d->relief);
        RANGE(i, 0, d->active_count) if (d->relief[i] > sqrt(DEPENDENT) && d->forces[d->active[i]] / d->relief[i] < rise) {
            rise = d->forces[d->active[i]] / d->relief[i], released = i;
        }
        if (!(rise < INFINITY)) return 0;
        RANGE(i, 0, d->active_count) d->forces[d->active[i]] = larger(d->forces[d->active[i]] - rise * d->relief[i], 0);
        d->forces[j] += rise;
        if (released < 0) {
            append(d, j, left);
            return 1;
        }
        missing -= rise * larger(left, 0);
        release(d, released);
    }
}

/* Solve for the scaled `forces`, where the candidates from `first` are new. 0 if the limits cannot all be met. */
static int find_forces(Dual *d, Count first) {
    RANGE(j, 0, d->count) if (j >= first || d->standing[j] != ACTIVE) {
        d->forces[j] = 0, d->standing[j] = d->scale[j] ? IDLE : WAIVED;
    }
    start_from_guess(d, first);
    RANGE(change, 0, CHANGES_PER_LIMIT * d->count + 1) {
        Count worst = -1;
        double most = 0;
        RANGE(j, 0, d->count) if (d->standing[j] == IDLE) {
            double beyond = unmet(d, j) - d->scale[j] * d->tolerance[j];
            if (beyond > most) most = beyond, worst = j;
        }
        if (worst < 0) break;
        if (impose_one(d, worst, unmet(d, worst))) continue;
        if (d->forces[worst] > 0) { /* it has taken the place of another, so the rest must be found again */
            d->forces[worst] = 0;
            start_from_guess(d, d->count);
        }
        d->standing[worst] = WAIVED;
    }
    RANGE(j, 0, d->count) if (d->standing[j] != ACTIVE) {
        double left = d->scale[j] ? unmet(d, j) / d->scale[j] : d->shortfall[j];
        if (!(left <= CONTRADICTION * d->tolerance[j] + fabs(d->shortfall[j]) / CONTRADICTION)) return 0;
    }
    return 1;
}
