/* Keep the linearisation of the older nodes: the twin of solvers/staleness.py. */

static Count always_renewed(const Window *w) { return N > LARGEST_WATCHED ? 1 : 2; }

static int may_keep(const Window *w, double tolerance, double stale, double farthest) {
    const Marks *marks = w->marks;
    int curved_limits = marks->constrained && w->ng && w->curved_outputs;
    int settled = marks->slid && (double)(marks->kept + always_renewed(w)) < w->length && !curved_limits;
    return settled && farthest < FARTHEST_KEPT && marks->sway * stale < tolerance;
}

static void note_renewal(const Window *w, double stale, double lag) {
    w->marks->sway = larger(lag / larger(stale, 1), SWAY_FADING * w->marks->sway), w->marks->kept = 0;
}
