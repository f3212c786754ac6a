/* The force of the marginal objective: the twin of solvers/marginal.py. Its directions are the last ND variables. */

#define ND (w->directions)
#define DIRECTION(j) (N - ND + (j))

/* out = the differences of the first `rows` rows of a Jacobian at node k, along each direction. */
static void differences(Engine *e, Batch *probes, Count k, const double *u, const double *nudges, const double *jacobian,
                        Count rows, double *out) {
    const Window *w = &e->window;
    move_numbers(probes->u.data, u, w->nu), *probes->dt.data = *AT(dt, k);
    RANGE(j, 0, ND) {
        double *x = probes->x.data + j * N;
        move_numbers(x, AT(point, k), N), x[DIRECTION(j)] += nudges[j];
        move_numbers(probes->checked_at.data + j * N, x, N), probes->steps.data[j] = *AT(steps, k);
        probes->explicit.data[j] = *AT(explicit, k);
        move_numbers(probes->z.data + j * w->nz, AT(z, k), w->nz);
        if (probes->map->chained) move_numbers(probes->v.data + j * probes->v.stride, AT(v, k), probes->map->nv);
    }
    TIMED(PHASE_LINEARISE, e->evaluate(probes, 0, (int)ND));
    RANGE(j, 0, ND) {
        const double *nudged = probes->jacobian.data + j * probes->jacobian.stride;
        double first = probes->out.data[j * probes->out.stride], inverse = 1 / nudges[j], *own = out + j * rows * N;
        if (first == first && nudges[j] != 0) RANGE(i, 0, rows * N) own[i] = (nudged[i] - jacobian[i]) * inverse;
        else clear(own, rows * N);
    }
}

static int alike(const Window *w, Count k, Count source, const double *spread) {
    double change = 0, size = 0;
    EACH(j, N) {
        EACH(i, N) {
            double scale = (spread[j] + w->negligible[j]) / (spread[i] + w->negligible[i]), slope = AT(A, source)[i * N + j];
            change += pow((slope - AT(A, k)[i * N + j]) * scale, 2), size += pow((slope - (i == j)) * scale, 2);
        }
        if (j < w->nx - 1) continue;
        if (!(change <= ALIKE * ALIKE * size)) return 0;
        change = size = 0;
    }
    return 1;
}

static void refresh_curvature(Engine *e) {
    const Window *w = &e->window;
    double *spread = e->scratch, *nudges = spread + N;
    Count source = -1;
    EACH(i, N) spread[i] = sqrt(fabs(AT(cov, LAST)[i * N + i]));
    NODES(k) {
        double *curved = AT(curved, k), share = !w->marks->slid ? STALE_AT_FIRST : k ? STALE_WITHIN : STALE_LEAVING;
        const double *point = AT(point, k), *curved_at = AT(curved_at, k);
        int moved = 0;
        EACH(i, N) moved |= fabs(point[i] - curved_at[i]) > (i < w->nx ? STALE_STATE : share) * (fabs(point[i]) + spread[i]);
        if (moved) *curved = 0;
        if (*curved == 2) continue;
        RANGE(j, 0, ND) {
            Count i = DIRECTION(j);
            nudges[j] = smaller(NUDGE * spread[i], LONGEST_NUDGE * (fabs(point[i]) + w->typical[i]));
            if (point[i] + nudges[j] > AT(upper, k)[i]) nudges[j] = -nudges[j];
        }
        if (!*curved) {
            if (w->curved_outputs) differences(e, e->node_probes, k, AT(u, k), nudges, AT(C, k), NY, AT(dC, k));
            else clear(AT(dC, k), ND * NY * N);
            move_numbers(AT(curved_at, k), point, N), *curved = 1;
        }
        if (k == LAST) break;
        if (!*AT(dt, k)) {
            clear(AT(dA, k), ND * N * N);
        } else if (source >= 0 && alike(w, k, source, spread)) {
            copy(AT(dA, k), AT(dA, source), ND * N * N);
        } else {
            differences(e, e->interval_probes, k, AT(held, k), nudges, AT(A, k), N, AT(dA, k));
            source = w->marks->slid && w->nx < N ? k : -1;
        }
        *curved = 2;
    }
}

/* Move the force by `share` of the way to its value at the point of linearisation. */
void marginalise(Engine *e, double share) {
    if (!e->window.directions) return;
    factor(e);
    refresh_curvature(e);
    TIMED(PHASE_FACTORISE, e->find_force(&e->window, share, e->force_work));
    e->window.marks->mean_moved = 1;
}
