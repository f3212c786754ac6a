/* Get out of the false minima that lie on bounds: the twin of solvers/interior.py. */

static int move_inside(Engine *e) {
    const Window *w = &e->window;
    struct { double *edge, was, inwards; } moved[MOST_MOVED];
    Count count = 0;
    if (w->linear || !w->marks->constrained) return 0;
    EACH(i, N) {
        double spread = sqrt(fabs(AT(cov, LAST)[i * N + i]));
        if (spread > w->vague[i]) RANGE(side, 0, 2) NODES(k) if (SIGN(side) * (AT(x, k)[i] - EDGE(k, i, side)) < ON_BOUND * spread) {
            double room = smaller(smaller(spread, WIDEST * w->typical[i]), (AT(upper, k)[i] - AT(lower, k)[i]) / 2);
            if (count == MOST_MOVED) return 0;
            moved[count].edge = (side ? AT(upper, k) : AT(lower, k)) + i;
            moved[count].was = *moved[count].edge, moved[count].inwards = SIGN(side) * room;
            count++;
            break; /* one node a state is enough, as the dynamics take the others along */
        }
    }
    if (count) RANGE(attempt, 0, 2) {
        RANGE(j, 0, count) *moved[j].edge += (attempt ? SHORT_MOVE : LONG_MOVE) * moved[j].inwards;
        double size = step(e, 0);
        RANGE(j, 0, count) *moved[j].edge = moved[j].was;
        if (size < INFINITY) {
            e->accept_trial(w);
            return 1;
        }
    }
    return 0;
}

/* After a solve that succeeded. */
static void better_inside(Engine *e, int (*solve)(Engine *)) {
    const Window *w = &e->window;
    double *first = e->saved, *second = first + COUNT * w->solution_width, *start = second + COUNT * w->solution_width;
    Count waiting = w->marks->inside_wait;
    w->marks->inside_wait -= waiting > 0;
    if (waiting || w->linear || !w->marks->constrained || spent(e)) return;
    double lag = w->marks->lag;
    save_solution(w, first);
    if (!move_inside(e)) return;
    NODES(k) copy(start + k * N, AT(start, k), N);
    begin(w);
    double other = linearise(e) && solve(e) && !spent(e) ? settled_cost(e) : INFINITY;
    save_solution(w, second);
    return_to(w, first);
    double gain = (settled_cost(e) - other) / (1 + fabs(other));
    if (fabs(gain) <= SAME_COST && w->marks->slid) w->marks->inside_wait = (Count)(WAITING_SHARE * w->length);
    if (gain > SAME_COST) return_to(w, second), settled_cost(e);
    NODES(k) copy(AT(start, k), start + k * N, N);
    e->reason = NO_REASON, w->marks->lag = lag;
}
