/* Impose the bounds and constraints on `trial`: the twin of solvers/limits.py.
 *
 * A limit's side is 0 for lower and 1 for upper. `badness` and `known` are count x limits x sides. */

#define SIGN(side) ((side) ? -1.0 : 1.0)
#define EDGE(k, i, side) ((side) ? AT(upper, k)[i] : AT(lower, k)[i])
#define PLACE(k, i, side) (((k) * NL + (i)) * 2 + (side))

static double limit_spread(const Window *w, Count k, Count i) {
    const double *cov = AT(cov, k);
    double reach = i < N ? sqrt(fabs(cov[i * N + i])) : 0;
    if (i >= N) EACH(j, N) reach += fabs(LIMIT_SLOPE(k, i)[j]) * sqrt(fabs(cov[j * N + j]));
    return reach;
}

/* link = cov times the slope of limit i at node k. Returns the limit's variance. */
static double limit_link(const Window *w, Count k, Count i, const double *cov, double *link) {
    if (i < N) return copy(link, cov + i * N, N), link[i];
    clear(link, N), apply(N, N, 1, cov, LIMIT_SLOPE(k, i), link);
    return dot(N, LIMIT_SLOPE(k, i), link);
}

static int add_candidate(Engine *e, Count k, Count i, int side) {
    const Window *w = &e->window;
    Dual *d = &e->dual;
    if (d->count == d->room) return 0;
    Count c = d->count++;
    d->node[c] = k, d->row[c] = i, d->sign[c] = SIGN(side), d->tolerance[c] = limit_tolerance(w, k, i);
    d->shortfall[c] = SIGN(side) * (EDGE(k, i, side) - limited(w, k, i, e->unlimited + k * N));
    e->known[PLACE(k, i, side)] = 1;
    return 1;
}

/* Add the violations from node `first` on that are near the worst, and no milder than their neighbours in time. */
static int add_peaks(Engine *e, Count first) {
    const Window *w = &e->window;
    double worst = 0;
    RANGE(k, first, COUNT) RANGE(i, 0, NL) {
        double value = limited(w, k, i, AT(trial, k));
        RANGE(side, 0, 2) {
            double beyond = SIGN(side) * (EDGE(k, i, side) - value), badness = 0;
            if (beyond > 0 && !e->known[PLACE(k, i, side)]) {
                double tolerance = limit_tolerance(w, k, i);
                badness = (beyond - tolerance) / (limit_spread(w, k, i) + tolerance);
            }
            worst = larger(e->badness[PLACE(k, i, side)] = badness, worst);
        }
    }
    if (worst > 0) RANGE(k, first, COUNT) RANGE(i, 0, NL) RANGE(side, 0, 2) {
        const double *here = e->badness + PLACE(k, i, side);
        int peak = *here >= SHARE_OF_WORST * worst && (k == first || *here >= here[-2 * NL]) && (k == LAST || *here > here[2 * NL]);
        if (peak && !add_candidate(e, k, i, (int)side)) return 0;
    }
    return 1;
}

/* Fill the rows of M, and `scale`, for the candidates from `first`. */
static void correlate(Engine *e, Count first) {
    const Window *w = &e->window;
    Dual *d = &e->dual;
    for (Count top = first; top < d->count; top += w->lanes) {
        Count end = top + w->lanes < d->count ? top + w->lanes : d->count;
        e->respond_to_limits(w, d, top, end, e->block, e->sweep_work);
        RANGE(c, top, end) {
            double *row = PACKED(d->M, c);
            RANGE(other, 0, c + 1) {
                Count k = d->node[other], i = d->row[other];
                const double *move = e->block + k * N * w->lanes + c - top;
                row[other] = i < N ? move[i * w->lanes] : 0;
                if (i >= N) EACH(j, N) row[other] += LIMIT_SLOPE(k, i)[j] * move[j * w->lanes];
            }
            row[c] += w->softness[d->row[c]];
            d->scale[c] = row[c] > d->tolerance[c] * d->tolerance[c] ? 1 / sqrt(row[c]) : 0;
            RANGE(other, 0, c + 1) row[other] *= d->sign[c] * d->scale[c] * d->sign[other] * d->scale[other];
        }
    }
}

static double reaction(const Dual *d, Count c) { return d->sign[c] * d->scale[c] * d->forces[c]; }

/* trial = the unlimited solution, moved by the forces. */
static void push(Engine *e) {
    const Window *w = &e->window;
    const Dual *d = &e->dual;
    clear(e->pushes, COUNT * N);
    RANGE(a, 0, d->active_count) {
        Count c = d->active[a], k = d->node[c], i = d->row[c];
        if (i < N) e->pushes[k * N + i] += reaction(d, c);
        else add(N, reaction(d, c), LIMIT_SLOPE(k, i), e->pushes + k * N);
    }
    e->respond(w, e->pushes, e->moves, e->costates, e->sweep_work);
    NODES(k) EACH(i, N) AT(trial, k)[i] = e->unlimited[k * N + i] + e->moves[k * N + i];
}

/* Move `trial` and its costate to the constrained solution, and set the reactions. 0 if there is none. */
static int impose(Engine *e) {
    const Window *w = &e->window;
    Dual *d = &e->dual;
    d->count = d->active_count = 0;
    clear(e->known, COUNT * NL * 2);
    NODES(k) move_numbers(e->unlimited + k * N, AT(trial, k), N);
    RANGE(i, 0, NL) if (w->equality[i] && w->softness[i] > 0) { /* the sweep has taken a soft equality in full */
        NODES(k) e->known[PLACE(k, i, 0)] = e->known[PLACE(k, i, 1)] = 1;
    }
    NODES(k) RANGE(i, 0, NL) if (AT(reaction, k)[i] != 0 && !e->known[PLACE(k, i, 0)]) {
        int side = AT(reaction, k)[i] < 0;
        if (fabs(EDGE(k, i, side)) < INFINITY && !add_candidate(e, k, i, side)) return 0;
    }
    for (Count pass = 0, solved = 0; pass < MOST_PASSES; pass++, solved = d->count) {
        /* The last active set settles most of the past. */
        if (!add_peaks(e, d->count > solved ? LAST : 0)) return 0;
        if (d->count == solved) {
            clear_reactions(w);
            if (solved) NODES(k) add(N, 1, e->costates + k * N, AT(trial_costate, k));
            RANGE(c, 0, d->count) if (d->forces[c] > 0) {
                AT(reaction, d->node[c])[d->row[c]] += reaction(d, c);
                w->marks->constrained = 1;
            }
            return 1;
        }
        correlate(e, solved);
        if (!find_forces(d, solved)) return 0;
        push(e);
    }
    return 0;
}
