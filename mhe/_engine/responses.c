/* How forces and limits move the solution, from the factors, as part of sweep.c: the twin of `respond` in solvers/sweep.py. */

/* The response to forces (count x n). `surprise` is room for count x ny numbers. */
void respond(const Window *w, const double *forces, double *moves, double *costates, double *surprise) {
    double small[STATES + OUTPUTS + 1], *pull = STATES ? small : w->algebra.work;
    push_forwards(w, forces, moves, surprise);
    EACH(i, N) pull[i] = 0;
    for (Count k = LAST; k >= 0; k--) {
        mix(N, N, 1, pull, AT(cov, k), moves + k * N);
        EACH(i, N) pull[i] += forces[k * N + i];
        pull_back(w, k, AT(slopes, k), AT(cross, k), surprise + k * NM, pull, costates + k * N, pull + N);
    }
}

/* moves += cov pull at node k, in the rows that the candidates up to `last` look at. `wanted` is room for n numbers. */
INLINE void move_limited(const Window *w, const Dual *d, Count k, Count last, const double *pull, double *moves, double *wanted) {
    int all = STATES;
    if (!all) clear(wanted, N);
    if (!all) RANGE(c, 0, last) if (d->node[c] == k) all |= d->row[c] >= N, wanted[d->row[c] % N] = 1;
    if (all) product(&w->algebra, N, LANES, N, 1, AT(cov, k), 0, pull, 0, 1, moves);
    else for (Count top = 0, end = 0; top < N; top = ++end) {
        while (end < N && wanted[end]) end++;
        if (end > top) multiply((Product){end - top, LANES, N, N, 1, 1, AT(cov, k) + top * N, pull, 1, moves + top * LANES});
    }
}

/* As `respond`, for a unit force on each candidate from `first` up to `last`, side by side: `moves` is count x n x
 * lanes. Only what the candidates look at is filled. */
void respond_to_limits(const Window *w, const Dual *d, Count first, Count last, double *moves, double *work) {
    const Algebra *a = &w->algebra;
    Count size = N * LANES, begin = COUNT, earliest = COUNT;
    double *pull = work, *costate = pull + size, *surprises = costate + size;
    RANGE(c, 0, last) {
        if (d->node[c] < earliest) earliest = d->node[c];
        if (c >= first && d->node[c] < begin) begin = d->node[c];
    }
    RANGE(k, earliest, COUNT) {
        double *move = moves + k * size, *surprise = surprises + k * NM * LANES;
        if (k > begin) {
            all_through(w, k - 1, 0, move - size, move);
            product(a, NM, LANES, N, -1, AT(slopes, k), 0, move, 0, 0, surprise);
            product(a, N, LANES, NM, 1, AT(cross, k), 1, surprise, 0, 1, move);
        } else {
            clear(move, size), clear(surprise, NM * LANES);
        }
        RANGE(c, first, last) if (d->node[c] == k) RANGE(j, 0, N) {
            double slope = limit_slope(w, k, d->row[c], j);
            if (slope != 0) RANGE(i, 0, N) move[i * LANES + c - first] += slope * AT(cov, k)[j * N + i];
        }
    }
    clear(pull, size);
    for (Count k = LAST; k >= earliest; k--) {
        double *surprise = surprises + k * NM * LANES;
        if (k < LAST) move_limited(w, d, k, last, pull, moves + k * size, costate);
        if (k == earliest) break;
        RANGE(c, first, last) if (d->node[c] == k) RANGE(j, 0, N) pull[j * LANES + c - first] += limit_slope(w, k, d->row[c], j);
        product(a, NM, LANES, N, -1, AT(cross, k), 0, pull, 0, 1, surprise);
        copy(costate, pull, size);
        product(a, N, LANES, NM, 1, AT(slopes, k), 1, surprise, 0, 1, costate);
        all_through(w, k - 1, 1, costate, pull);
    }
}
