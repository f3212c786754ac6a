/* The backward pass of the marginal objective, as part of sweep.c: the twin of `forces` in solvers/marginal.py. */

INLINE double modest(double bias, double variance) { return bias != 0 ? bias * variance / (variance + bias * bias) : 0; }

/* Few readings lie ahead of a node in a large plant's window. While they are fewer than the states, the information is
 * kept as G' G, where G has `rank` rows, and each product with it is cheaper in that proportion. */
#define THIN (!STATES && rank >= 0)

/* G of node k, from `turned` = G A of the node after it. Returns its rank. */
INLINE int thin_information(const Window *w, Count k, int rank, const double *turned, double *room, double *G) {
    const double *slopes = AT(slopes, k);
    copy(G, turned, rank * N);
    product(&w->algebra, rank, NM, N, 1, turned, 0, AT(cross, k), 1, 0, room);
    product(&w->algebra, rank, N, NM, -1, room, 0, slopes, 0, 1, G);
    EACH(i, NM) if (dot(N, slopes + i * N, slopes + i * N) != 0) copy(G + rank++ * N, slopes + i * N, N);
    return rank;
}

void find_force(const Window *w, double share, double *work) {
    const Algebra *a = &w->algebra;
    Count nd = w->directions, first = N - nd;
    /* `weights` stacks the covariances with the state of: the costate (n), the readings' pulls (ny), the directions. */
    double *information = work, *pull = information + N * N, *spare = pull + N * N, *weights = spare + N * N;
    double *own = weights + (N + NY) * N, *c = own + nd * N, *seen = c + NM * N, *moved = seen + NY * N;
    double *inner = moved + (NM + NY + nd) * N, *bias = inner + NM * NM + NY, *mixed = bias + N;
    int rank = 0;
    for (Count k = LAST; k >= 0; k--) {
        const double *P = AT(cov, k), *A = AT(A, k), *T = AT(whiten, k), *slopes = AT(slopes, k), *cross = AT(cross, k);
        double *force = AT(force, k), *offset = AT(offset, k);
        int last = k == LAST;
        if (THIN) {
            product(a, rank, N, N, 1, information, 0, A, 0, 0, spare);
            product(a, rank, N, N, 1, spare, 0, P, 0, 0, weights);
        } else if (last) {
            clear(pull, N * N), clear(weights, N * N);
        } else {
            product(a, N, N, N, 1, information, 0, A, 0, 0, spare);
            product(a, N, N, N, 1, A, 1, spare, 0, 0, pull);
            product(a, N, N, N, 1, spare, 0, P, 0, 0, weights);
        }
        /* Only these rows of the smoothed covariance P - P pull P are needed. */
        product(a, NY, N, NY, 1, T, 0, AT(C, k), 0, 0, c);
        EACH(i, NY) EACH(j, N) c[i * N + j] *= AT(weight, k)[i];
        product(a, NY, N, NY, 1, T, 1, c, 0, 0, seen);
        seen_through(a, NY, seen, P, weights + N * N);
        copy(own, P + first * N, nd * N);
        if (THIN) {
            product(a, (int)(NY + nd), rank, N, 1, weights + N * N, 0, spare, 1, 0, moved);
            product(a, (int)(NY + nd), N, rank, -1, moved, 0, weights, 0, 1, weights + N * N);
        } else {
            product(a, (int)(NY + nd), N, N, 1, weights + N * N, 0, pull, 0, 0, moved);
            product(a, (int)(NY + nd), N, N, -1, moved, 0, P, 0, 1, weights + N * N);
        }
        EACH(i, N) offset[i] = bias[i] = 0;
        if (!last) {
            clear(inner, NY);
            RANGE(j, 0, nd) {
                EACH(i, N) mixed[i] = own[j * N + i] * (i < first ? 1 : 0.5);
                apply(N, N, 1, AT(dA, k) + j * N * N, mixed, offset), apply(NY, N, 1, AT(dC, k) + j * NY * N, mixed, inner);
            }
            EACH(i, N) offset[i] = modest(offset[i], AT(noise, k)[i * N + i]);
            EACH(i, NY) add(N, -modest(inner[i], w->R[i * NY + i]), seen + i * N, bias);
        }
        RANGE(j, 0, nd) mixed[j] = STRONGEST / sqrt(fabs(own[j * N + first + j]));
        RANGE(j, w->nx, N) {
            const double *row = own + (j - first) * N;
            if (!(row[j] > CERTAIN * P[j * N + j])) continue;
            double inverse = 1 / row[j];
            RANGE(i, 0, N + NY + nd) if (weights + i * N != row && !(THIN && i >= rank && i < N)) {
                add(N, -weights[i * N + j] * inverse, row, weights + i * N);
            }
        }
        if (THIN && !last) product(a, N, N, rank, 1, information, 1, weights, 0, 0, pull);
        RANGE(j, 0, nd) {
            double slope = dot(NY * N, AT(dC, k) + j * NY * N, weights + N * N);
            if (!last) slope += dot(N * N, AT(dA, k) + j * N * N, THIN ? pull : weights);
            double found = clip(-slope, -mixed[j], mixed[j]);
            found = fabs(found) < INFINITY ? found : 0;
            bias[first + j] += found, force[first + j] += share * (found - force[first + j]);
        }
        if (!last) {
            EACH(i, N) mixed[i] = dot(N, P + i * N, bias);
            apply(N, N, 1, A, mixed, offset);
            EACH(i, N) offset[i] = fabs(offset[i]) < INFINITY ? offset[i] : 0;
        }
        if (!k) break;
        if (THIN && rank + NM <= N) {
            rank = thin_information(w, k, rank, spare, moved, information);
            continue;
        }
        if (THIN) product(a, N, N, rank, 1, spare, 1, spare, 0, 0, pull), rank = -1;
        /* information = closed' pull closed + slopes' slopes, as pull + slopes' V + V' slopes. */
        product(a, NM, N, N, -1, cross, 0, pull, 0, 0, moved);
        product(a, NM, NM, N, -0.5, moved, 0, cross, 1, 0, inner);
        EACH(i, NM) inner[i * NM + i] += 0.5;
        product(a, NM, N, NM, 1, inner, 0, slopes, 0, 1, moved);
        product(a, N, N, NM, 1, slopes, 1, moved, 0, 0, spare);
        EACH(i, N) EACH(j, N) information[i * N + j] = 0.5 * (pull[i * N + j] + pull[j * N + i]) + spare[i * N + j] + spare[j * N + i];
    }
}
