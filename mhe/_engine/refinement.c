/* Solve under the marginal objective: the twin of solvers/refinement.py. */

static int force_may_wait(const Window *w) {
    double waiting = (double)w->marks->kept + 1, strongest = 0;
    if (!(w->marks->slid && ND && waiting < LONGEST_WAITING_SHARE * w->length)) return 0;
    RANGE(i, N - ND, N) {
        double spread = sqrt(fabs(AT(cov, LAST)[i * N + i]));
        NODES(k) strongest = larger(fabs(AT(force, k)[i]) * spread, strongest);
    }
    return 0 < strongest && waiting * strongest < FORCE_TOLERANCE;
}

static int solve_marginal(Engine *e) {
    const Window *w = &e->window;
    double share = 1, previous = INFINITY, *solution = e->saved + COUNT * (2 * w->solution_width + N);
    double *force = solution + COUNT * w->solution_width;
    allow(e);
    w->marks->lag = 0;
    w->marks->kept = force_may_wait(w) ? w->marks->kept + 1 : 0;
    if (!w->marks->kept) marginalise(e, 1);
    if (!solve_sqp(e)) return 0;
    if (hurried(&e->options) || w->marks->slid || !w->directions) return 1;
    Count iterations = e->iterations, note = e->reason;
    RANGE(round, 0, FORCE_ROUNDS) {
        if (spent(e)) break;
        save_solution(w, solution);
        NODES(k) copy(force + k * N, AT(force, k), N);
        if (linearise(e)) {
            marginalise(e, share);
            double size = step(e, 0);
            if (size <= FORCE_TOLERANCE) break;
            begin(w);
            int solved = solve_sqp(e);
            iterations += e->iterations;
            share = size > FORCE_SHRINKING * previous ? share / 2 : share, previous = size;
            if (solved && !spent(e)) continue;
        }
        return_to(w, solution);
        w->marks->lag = 0;
        NODES(k) copy(AT(force, k), force + k * N, N);
        refresh(e);
        break;
    }
    e->iterations = iterations, e->reason = note;
    return 1;
}
