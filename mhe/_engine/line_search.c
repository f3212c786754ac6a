/* A line search on an exact penalty function: the twin of solvers/line_search.py.
 *
 * `search` has a row a node: the weights of the gaps and limits (n + ng), then x, its step, the costate and its turn. */

#define SEARCH(k) (e->search + (k) * (NL + 4 * N))

static int past(const Engine *e, double deadline) { return deadline < INFINITY && e->clock() > deadline; }

static void raise_weights(const Engine *e) {
    const Window *w = &e->window;
    NODES(k) RANGE(i, 0, NL) {
        double multiplier = i < N ? AT(trial_costate, k)[i] : w->softness[i] > 0 ? 0 : AT(reaction, k)[i];
        double needed = PENALTY_MARGIN * fabs(multiplier);
        SEARCH(k)[i] = larger(needed, (SEARCH(k)[i] + needed) / 2);
    }
}

static double merit(const Engine *e) {
    const Window *w = &e->window;
    double total = cost(e, w->at.x, w->at.costate);
    NODES(k) {
        const double *reached = k ? AT(F, k - 1) : w->prior_mean;
        EACH(i, N) total += SEARCH(k)[i] * fabs(reached[i] + dot(N, entering(w, k) + i * N, AT(costate, k)) - AT(x, k)[i]);
        RANGE(i, N, NL) total += SEARCH(k)[i] * excess(w, k, i, w->at.x);
    }
    return total;
}

static void go_along(const Engine *e, double length) {
    const Window *w = &e->window;
    NODES(k) {
        const double *x = SEARCH(k) + NL, *move = x + N, *costate = move + N, *turn = costate + N;
        EACH(i, N) AT(x, k)[i] = x[i] + length * move[i], AT(costate, k)[i] = costate[i] + length * turn[i];
        place(w, k, AT(x, k));
    }
}

/* Move towards the trial point, and linearise there. 0 if nothing is better; otherwise `fall` is the relative fall. */
static int search(Engine *e, double deadline, double *fall) {
    const Window *w = &e->window;
    raise_weights(e);
    double before = merit(e), rounding = COST_ROUNDING * (1 + fabs(before));
    NODES(k) copy(SEARCH(k) + NL, AT(x, k), N), copy(SEARCH(k) + NL + 2 * N, AT(costate, k), N);
    e->accept_trial(w);
    NODES(k) {
        double *x = SEARCH(k) + NL, *move = x + N, *costate = move + N, *turn = costate + N;
        EACH(i, N) {
            move[i] = AT(x, k)[i] - x[i], turn[i] = AT(costate, k)[i] - costate[i];
            rounding += GAP_ROUNDING * SEARCH(k)[i] * fabs(x[i]);
        }
    }
    double promised = larger(before - cost(e, w->at.x, w->at.costate), 0);
    for (double length = 1; length > SHORTEST_STEP; length /= 2) {
        go_along(e, length);
        double after = linearise(e) ? merit(e) : INFINITY;
        if (after <= before - SUFFICIENT_FALL * length * promised + rounding) {
            *fall = (before - after) / (1 + fabs(after));
            return 1;
        }
        if (spent(e) || past(e, deadline)) break;
    }
    go_along(e, 0);
    linearise(e);
    return 0;
}
