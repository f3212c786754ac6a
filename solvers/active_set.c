/* The compiled twin of active_set.py for a few limits; part of sweep.c. It adds the worst violation, one at a time,
 * and keeps the forces non-negative as Lawson and Hanson do. Soft limits, and anything hard, go to the general code. */

enum { MOST_LIMITS = 24, DECLINED = -1 };

/* The distance by which `trial` falls short of a limit. `side` is 1 for a lower limit and -1 for an upper one. */
INLINE double shortfall(const Sweep *s, long k, long i, double side) {
    return side * ((side > 0 ? ROW(lower, k)[i] : ROW(upper, k)[i]) - limited(s, k, i));
}

/* The slope of limit i at node k, times a vector for that node. */
INLINE double along(const Sweep *s, long k, long i, const double *vector) {
    if (i < N) return vector[i];
    double sum = 0;
    EACH(j, N) sum += s->C[(k * NE + NY + i - N) * N + j] * vector[j];
    return sum;
}

/* The place of the worst violation in standard deviations, or -1. */
static long worst_violation(const Sweep *s, long count, double *side) {
    long width = N + s->ng, place = -1;
    double worst = 0;
    NODES(k, 0, count) NODES(i, 0, width) {
        double value = limited(s, k, i), below = ROW(lower, k)[i] - value, above = value - ROW(upper, k)[i];
        double excess = below > above ? below : above, tolerance = 0, spread = 0;
        if (excess <= 0) continue;
        EACH(j, N) if (i >= N || i == j) {
            double slope = i < N ? 1 : fabs(s->C[(k * NE + NY + i - N) * N + j]);
            tolerance += slope * s->slack[j];
            spread += slope * sqrt(fabs(s->cov[(k * N + j) * N + j]));
        }
        double badness = (excess - tolerance) / (spread + tolerance + 1e-300);
        if (badness > worst) worst = badness, place = k * width + i, *side = below > above ? 1 : -1;
    }
    return place;
}

/* Solve H z = b over the entries in `held`. 0 if they nearly depend on each other. */
static int solve_held(double H[][MOST_LIMITS], const double *b, const int *held, int m, double *z) {
    double L[MOST_LIMITS][MOST_LIMITS];
    NODES(i, 0, m) {
        NODES(j, 0, i + 1) {
            double sum = H[held[i]][held[j]];
            NODES(l, 0, j) sum -= L[i][l] * L[j][l];
            if (j == i && !(sum > 1e-10 * H[held[i]][held[i]])) return 0;
            L[i][j] = j < i ? sum / L[j][j] : sqrt(sum);
        }
        z[i] = b[held[i]];
        NODES(l, 0, i) z[i] -= L[i][l] * z[l];
        z[i] /= L[i][i];
    }
    for (int i = m - 1; i >= 0; i--) {
        NODES(l, i + 1, m) z[i] -= L[l][i] * z[l];
        z[i] /= L[i][i];
    }
    return 1;
}

/* Returns how many limits hold, with their places and upward forces; or DECLINED, with `trial` as it was. */
int constrain(const Sweep *s, int count) {
    long size = count * N, width = N + s->ng, place[MOST_LIMITS];
    double *unconstrained = s->room, *force = unconstrained + size, *moves = force + size;
    double *costates = moves + MOST_LIMITS * size, *errors = costates + MOST_LIMITS * size;
    double H[MOST_LIMITS][MOST_LIMITS], b[MOST_LIMITS], side[MOST_LIMITS], mu[MOST_LIMITS], z[MOST_LIMITS], sign = 0;
    int held[MOST_LIMITS], known = 0, m = 0;
    copy(unconstrained, s->trial, size);
    for (long worst; (worst = worst_violation(s, count, &sign)) >= 0;) {
        long k = worst / width, i = worst % width;
        int new = known;
        copy(s->trial, unconstrained, size);
        if (known++ == MOST_LIMITS) return DECLINED;
        place[new] = worst, side[new] = sign, b[new] = shortfall(s, k, i, sign);
        memset(force, 0, sizeof(double) * size);
        EACH(j, N) force[k * N + j] = sign * (i < N ? i == j : s->C[(k * NE + NY + i - N) * N + j]);
        respond_to(s, count, force, moves + new * size, costates + new * size, errors);
        NODES(j, 0, known) H[j][new] = H[new][j] = sign * along(s, k, i, moves + j * size + k * N);
        if (i < N && !(H[new][new] > s->slack[i] * s->slack[i])) return DECLINED;
        held[m] = new, mu[m++] = 0;
        for (;;) {
            double share = 1;
            int leaving = -1;
            if (!solve_held(H, b, held, m, z)) return DECLINED;
            NODES(j, 0, m) if (z[j] < 0 && mu[j] / (mu[j] - z[j]) <= share) share = mu[j] / (mu[j] - z[j]), leaving = j;
            NODES(j, 0, m) mu[j] += share * (z[j] - mu[j]);
            if (leaving < 0) break;
            m--, held[leaving] = held[m], mu[leaving] = mu[m];
        }
        NODES(j, 0, m) mix(1, size, 1, mu + j, moves + held[j] * size, s->trial);
    }
    NODES(k, 0, count) memset(ROW(active, k), 0, sizeof(double) * width);
    NODES(j, 0, m) {
        mix(1, size, 1, mu + j, costates + held[j] * size, s->costate);
        s->places[j] = place[held[j]], s->forces[j] = side[held[j]] * mu[j];
        ROW(active, place[held[j]] / width)[place[held[j]] % width] = -side[held[j]];
    }
    return m;
}
