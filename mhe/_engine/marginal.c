/* The force of the marginal objective: the twin of solvers/marginal.py. Its directions are the last ND variables. */

#define ND (w->directions)
#define DIRECTION(j) (N - ND + (j))

/* Where a Jacobian was found: the elements of its interval, and the first one's unknowns. */
typedef struct { const double *jacobian, *v; double steps; } Base;

/* Make row j of the probes node k's point of linearisation. */
static double *aim(const Window *w, Batch *probes, Count j, Count k, const double *u, Base base) {
    double *x = probes->x.data + j * N;
    move_numbers(probes->u.data, u, w->nu), *probes->dt.data = *AT(dt, k);
    move_numbers(x, AT(point, k), N), move_numbers(probes->z.data + j * w->nz, AT(z, k), w->nz);
    probes->steps.data[j] = base.steps, probes->explicit.data[j] = *AT(explicit, k);
    if (probes->map->chained) move_numbers(probes->v.data + j * probes->v.stride, base.v, probes->map->nv);
    return x;
}

/* out = the differences of the first `rows` rows of a Jacobian at node k, along each direction. */
static void differences(Engine *e, Batch *probes, Count k, const double *u, const double *nudges, Base base, Count rows, double *out) {
    const Window *w = &e->window;
    RANGE(j, 0, ND) {
        double *x = aim(w, probes, j, k, u, base);
        x[DIRECTION(j)] += nudges[j], move_numbers(probes->checked_at.data + j * N, x, N);
    }
    TIMED(PHASE_LINEARISE, e->evaluate(probes, 0, (int)ND));
    RANGE(j, 0, ND) {
        const double *nudged = probes->jacobian.data + j * probes->jacobian.stride;
        double first = probes->out.data[j * probes->out.stride], inverse = 1 / nudges[j], *own = out + j * rows * N;
        if (first == first && nudges[j] != 0 && probes->steps.data[j] == base.steps) {
#pragma omp simd
            RANGE(i, 0, rows * N) own[i] = (nudged[i] - base.jacobian[i]) * inverse;
        } else {
            clear(own, rows * N);
        }
    }
}

/* `room` holds 2 n numbers. */
static int alike(const Window *w, const double *A, const double *other, const double *spread, double *room) {
    double *restrict changes = room, *restrict sizes = room + N, change = 0, size = 0;
    clear(room, 2 * N);
    EACH(i, N) {
        const double *row = A + i * N, *other_row = other + i * N, weight = 1 / pow(spread[i] + w->negligible[i], 2);
#pragma omp simd
        RANGE(j, 0, N) {
            double apart = row[j] - other_row[j], own = row[j] - (i == j);
            changes[j] += weight * apart * apart, sizes[j] += weight * own * own;
        }
    }
    EACH(j, N) {
        double weight = pow(spread[j] + w->negligible[j], 2);
        change += weight * changes[j], size += weight * sizes[j];
        if (j < w->nx - 1) continue;
        if (!(change <= ALIKE * ALIKE * size)) return 0;
        change = size = 0;
    }
    return 1;
}

/* The interval after node k with fewer elements, if that pays and its slopes are alike; or else as it is. */
static Base interval_base(Engine *e, Count k, const double *spread, double *room) {
    const Window *w = &e->window;
    const Base own = {AT(A, k), AT(v, k), *AT(steps, k)};
    const double elements = ceil(own.steps / COARSENING);
    Batch *probe = e->coarse_probe;
    int crossed;
    if (!probe || *AT(explicit, k) || !((double)(ND + 1) * elements < (double)ND * own.steps)) return own;
    aim(w, probe, 0, k, AT(held, k), (Base){0, own.v, -elements});
    TIMED(PHASE_LINEARISE, crossed = e->evaluate(probe, 0, 1));
    crossed = crossed && *probe->steps.data == -elements && alike(w, own.jacobian, probe->jacobian.data, spread, room);
    return crossed ? (Base){probe->jacobian.data, probe->v.data, elements} : own;
}

static void refresh_curvature(Engine *e) {
    const Window *w = &e->window;
    double *spread = e->scratch, *nudges = spread + N, *room = nudges + N;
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
            if (w->curved_outputs) differences(e, e->node_probes, k, AT(u, k), nudges, (Base){AT(C, k), 0, 0}, NY, AT(dC, k));
            else clear(AT(dC, k), ND * NY * N);
            move_numbers(AT(curved_at, k), point, N), *curved = 1;
        }
        if (k == LAST) break;
        if (!*AT(dt, k)) {
            clear(AT(dA, k), ND * N * N);
        } else if (source >= 0 && alike(w, AT(A, source), AT(A, k), spread, room)) {
            copy(AT(dA, k), AT(dA, source), ND * N * N);
        } else {
            differences(e, e->interval_probes, k, AT(held, k), nudges, interval_base(e, k, spread, room), N, AT(dA, k));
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
