/* The operations on a window's data that an ordinary sample needs: the twin of _window/window.py. */

/* memcpy costs more than the few moves of a small model. */
INLINE void move_numbers(double *to, const double *from, Count count) {
    if (count > 8) copy(to, from, count);
    else RANGE(i, 0, count) ((volatile double *)to)[i] = from[i];
}

static void touch(const Window *w, Count k) {
    if (k < w->marks->factored) w->marks->factored = k;
}

static int overfull(const Window *w, Count coming) {
    return COUNT - w->marks->extras + coming > w->length + (double)(w->memory * w->marks->holding) + 1 || (w->marks->extras && *AT(extra, 0));
}

static void place(const Window *w, Count k, const double *x) {
    double *own = AT(x, k);
    const double *lower = AT(lower, k), *upper = AT(upper, k);
    EACH(i, N) own[i] = clip(x[i], lower[i], upper[i]);
}

/* Whether the table lacks room for so many more nodes. */
static int cramped(const Window *w, Count coming) {
    return COUNT + coming + (w->marks->holding ? w->marks->past : w->memory) > w->capacity;
}

/* Make row k a node without readings; the rows from k on move up by one. */
static void open_row(const Window *w, Count k) {
    if (w->marks->first + COUNT == w->capacity) {
        memmove(w->table, ROW(-w->marks->past), sizeof(double) * (w->marks->past + COUNT) * w->width);
        w->marks->first = w->marks->past;
    }
    memmove(ROW(k + 1), ROW(k), sizeof(double) * (COUNT - k) * w->width);
    copy(ROW(k), w->blank, w->at.noise);
    w->marks->count++, w->marks->linearised = 0;
}

/* The interval starts so much `later` than the drive `held` was set. */
static void add_node(const Window *w, double t, double dt, const double *held, double later) {
    Count k = LAST;
    open_row(w, k + 1), w->marks->read = 0;
    *AT(dt, k) = dt, *AT(steps, k) = 0, *AT(t, k + 1) = t;
    move_numbers(AT(held, k), held, w->nu), move_numbers(AT(u, k + 1), held, w->nu);
    move_numbers(AT(z, k + 1), AT(z, k), w->nz);
    if (w->clock >= 0) AT(held, k)[w->clock] += later, AT(u, k + 1)[w->clock] += later + dt;
    double *noise = AT(noise, k), share = dt / w->period;
    EACH(i, N * N) noise[i] = w->Q[i] * share;
}

/* Drop the first node, once the prior is that of the next. If its covariance is the `same` as predicted, so are the rest. */
static void slide(const Window *w, int same) {
    w->marks->extras -= *AT(extra, 0) != 0;
    w->marks->first++, w->marks->count--, w->marks->slid = w->marks->mean_moved = 1, w->marks->holding = 0;
    w->marks->factored = same && w->marks->factored > COUNT ? COUNT : 0;
    w->marks->past += w->marks->past < w->memory;
}

/* Whether node k has readings that were taken under another R, so that more of them need a node of their own. */
static int tuned_otherwise(const Window *w, Count k, double *room) {
    whitener(&w->algebra, w->R, AT(y, k), room);
    EACH(i, NY * NY) if (fabs(room[i] - AT(whiten, k)[i]) > SAME_WHITENER * fabs(room[i / NY * (NY + 1)])) return 1;
    return 0;
}

static void add_readings(const Window *w, Count k, const double *y) {
    double *own = AT(y, k);
    int complete = 1;
    EACH(i, NY) {
        if (y[i] == y[i]) own[i] = y[i];
        complete &= own[i] == own[i];
    }
    if (complete) move_numbers(AT(whiten, k), w->full_whiten, NY * NY);
    else whitener(&w->algebra, w->R, own, AT(whiten, k));
    touch(w, k);
}

static void clear_reactions(const Window *w) {
    if (w->marks->constrained) NODES(k) clear(AT(reaction, k), NL);
    w->marks->constrained = 0;
}

static void save_solution(const Window *w, double *to) {
    NODES(k) copy(to + k * w->solution_width, ROW(k), w->solution_width);
}

static void return_to(const Window *w, const double *from) {
    w->marks->constrained = 0, w->marks->factored = 0;
    NODES(k) {
        copy(ROW(k), from + k * w->solution_width, w->solution_width);
        RANGE(i, 0, NL) w->marks->constrained |= AT(reaction, k)[i] != 0;
    }
}
