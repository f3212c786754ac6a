/* The objective along a path: the twin of _window/objective.py. A path is given by its column's place in a row. */

/* Node k's r = T (y - h), into `loss_in`. */
static double *residuals(const Engine *e, Count k, Count path) {
    e->whiten_misses(&e->window, k, path, e->loss_in);
    return e->loss_in;
}

/* The summed loss of `loss_in`, followed by its weights. */
static const double *losses(const Engine *e) {
    const double *arg[1] = {e->loss_in};
    double *res[1] = {e->loss_out};
    e->loss(arg, res, 0, e->loss_work, 0);
    return e->loss_out;
}

/* By how much row i >= n of the limits is violated at node k. */
static double excess(const Window *w, Count k, Count i, Count path) {
    double value = limited(w, k, i, ROW(k) + path);
    return larger(larger(AT(lower, k)[i] - value, value - AT(upper, k)[i]), 0);
}

/* The covariance of what leads to node k: the prior's, or the Q of the interval before. */
static const double *entering(const Window *w, Count k) { return k ? AT(noise, k - 1) : w->prior_cov; }

static double joint_cost(const Engine *e, Count path, Count costates) {
    const Window *w = &e->window;
    double total = 0;
    NODES(k) {
        const double *costate = ROW(k) + costates, *r = residuals(e, k, path);
        EACH(i, N) total += costate[i] * dot(N, entering(w, k) + i * N, costate) / 2;
        total += w->robust ? *losses(e) : dot(NY, r, r) / 2;
        RANGE(i, N, NL) if (w->softness[i] > 0) total += pow(excess(w, k, i, path), 2) / w->softness[i] / 2;
    }
    return total;
}

/* With the marginal objective's term as linear in the path. */
static double cost(const Engine *e, Count path, Count costates) {
    const Window *w = &e->window;
    double total = joint_cost(e, path, costates);
    NODES(k) RANGE(i, N - w->directions, N) total -= AT(force, k)[i] * (ROW(k)[path + i] - AT(start, k)[i]);
    return total;
}
