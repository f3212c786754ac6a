/* Keep the linearisation of the older nodes: the twin of solvers/staleness.py. */

static Count always_renewed(const Window *w) { return N > LARGEST_WATCHED ? 1 : 2; }

static double learnt(const Window *w, Count k, Count i) {
    double spread = sqrt(fabs(AT(cov, k)[i * N + i])) + w->negligible[i], unread = AT(predicted, 0)[i * N + i];
    RANGE(j, 0, k) unread += AT(noise, j)[i * N + i];
    return clip(unread / (spread * spread) - 1, LEAST_LEARNT, 1);
}

static void keep_elements(const Window *w, double stale, double tolerance) {
    if (N <= LARGEST_WATCHED || !w->marks->slid || !(w->marks->sway * stale < MILD_TOLERANCES * tolerance)) return;
    RANGE(k, 0, LAST) copy(AT(checked_at, k), AT(x, k), N);
}

static int due(const Window *w) { return (double)(w->marks->kept + always_renewed(w)) >= w->length; }

static Count first_renewed(const Engine *e, double *stale) {
    const Window *w = &e->window;
    const Marks *marks = w->marks;
    double farthest, tolerance = e->options.tolerance;
    Count calm, usual = COUNT - always_renewed(w), quiet = COUNT - (Count)ceil(TESTED_SHARE * (double)COUNT);
    *stale = e->staleness(w, CALM_SHARE * tolerance / larger(marks->sway, 1e-100), &farthest, &calm);
    int curved_limits = marks->constrained && w->ng && w->curved_outputs;
    if (!marks->slid || curved_limits || !(farthest < FARTHEST_KEPT)) return 0;
    if (!due(w) && marks->sway * *stale < tolerance) return usual;
    double least = 1;
    RANGE(i, w->nx, N) least = smaller(least, learnt(w, LAST, i));
    if (due(w)) return marks->sway * *stale < QUIET_SHARE * tolerance * sqrt(least) && quiet < usual ? quiet : 0;
    return !(least >= FORGETFUL) || (double)calm < FEWEST_CALM * (double)COUNT ? 0 : calm < usual ? calm : usual;
}

static void note_renewal(const Window *w, double stale, const double *before, const double *after, Count k) {
    double moved = lag(w, before, after);
    RANGE(i, w->nx, N) moved = larger(fabs(after[i] - before[i]) / (after[N + i] + w->negligible[i]) / sqrt(learnt(w, k, i)), moved);
    w->marks->sway = larger(moved / larger(stale, 1), SWAY_FADING * w->marks->sway), w->marks->kept = 0;
}
