/* Keep the linearisation of the older nodes: the twin of solvers/staleness.py. */

static Count always_renewed(const Window *w) { return N > LARGEST_WATCHED ? 1 : 2; }

static int may_keep(const Window *w, double tolerance, double stale, double farthest) {
    const Marks *marks = w->marks;
    int curved_limits = marks->constrained && w->ng && w->curved_outputs;
    int settled = marks->slid && (double)(marks->kept + always_renewed(w)) < w->length && !curved_limits;
    return settled && farthest < FARTHEST_KEPT && marks->sway * stale < tolerance;
}

static void note_renewal(const Window *w, double stale, const double *before, const double *after, Count k) {
    double moved = lag(w, before, after);
    RANGE(i, w->nx, N) {
        double spread = after[N + i] + w->negligible[i], unread = AT(predicted, 0)[i * N + i];
        RANGE(j, 0, k) unread += AT(noise, j)[i * N + i];
        moved = larger(fabs(after[i] - before[i]) / spread / sqrt(clip(unread / (spread * spread) - 1, LEAST_LEARNT, 1)), moved);
    }
    w->marks->sway = larger(moved / larger(stale, 1), SWAY_FADING * w->marks->sway), w->marks->kept = 0;
}
