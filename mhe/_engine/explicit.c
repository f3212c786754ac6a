/* Cross an interval with the classical Runge-Kutta method, as part of flow.c: the twin of models/explicit.py. */

/* One stage of the derivative, for one block of columns: with K = J from, sum = base + weight K, to = start + reach K. */
static inline void carry_stage(const Map *m, const double *slopes, const Lane *from, const Lane *start, const Lane *base,
                               double weight, double reach, Lane *sum, Lane *to) {
    EACH(i, m->n) {
        Lane K[LANES];
        EACH_LANE K[l] = (Lane){0};
        gather(K, &m->J, i, slopes, from);
        if (to) EACH_LANE to[i * LANES + l] = start[i * LANES + l] + reach * K[l];
        EACH_LANE sum[i * LANES + l] = base[i * LANES + l] + weight * K[l];
    }
}

/* The fastest decay on the diagonal, once `rate_slopes` has been called. */
static inline double fastest_decay(const Map *m) {
    double fastest = 0;
    EACH(i, m->n) fastest = larger(-m->out[m->decays[i]], fastest);
    return fastest;
}

static int cross_explicitly(Batch *b, Count k, Count count, const double *probe, double *out, double *jacobian) {
    const Map *m = b->map;
    const Count n = m->n, size = n + m->J.start[n];
    const double h = *ROW(b->dt, k) / count, weights[] = {h / 6, h / 3, h / 3, h / 6}, reach[] = {h / 2, h / 2, h, 0};
    double *restrict x = m->packed + m->nv, *restrict start = m->end, *restrict sum = m->sum;
    const double *restrict rate = m->out;
    EACH(i, n) x[i] = ROW(b->x, k)[i] + (probe ? probe[i] : 0);
    if (jacobian) for (Count left = 0; left < n; left += WIDTH) start_block(m, left);
    b->elements += count;
    EACH(element, count) {
        EACH(stage, 4) {
            set_clock(b, k, element * h + (stage ? reach[stage - 1] : 0));
            if (call(m, jacobian ? m->rate_slopes : m->rates)) return 0;
            if (jacobian && h * fastest_decay(m) > STABLE_STEP) return 0;
            if (jacobian) memcpy(m->stages + stage * size, rate, sizeof(double) * size);
            if (stage == 0) EACH(i, n) start[i] = x[i], sum[i] = x[i] + weights[0] * rate[i], x[i] += reach[0] * rate[i];
            else if (stage < 3) EACH(i, n) sum[i] += weights[stage] * rate[i], x[i] = start[i] + reach[stage] * rate[i];
            else EACH(i, n) x[i] = sum[i] + weights[3] * rate[i];
        }
        if (jacobian) for (Count left = 0; left < n; left += WIDTH) {
            Lane *block = (Lane *)(m->tangent + left * n), *total = (Lane *)m->spare, *odd = total + n * LANES, *even = odd + n * LANES;
            carry_stage(m, m->stages, block, block, block, weights[0], reach[0], total, odd);
            carry_stage(m, m->stages + size, odd, block, total, weights[1], reach[1], total, even);
            carry_stage(m, m->stages + 2 * size, even, block, total, weights[2], reach[2], total, odd);
            carry_stage(m, m->stages + 3 * size, odd, 0, total, weights[3], 0, block, 0);
        }
    }
    if (!finite_all(x, n)) return 0;
    copy(out, x, n);
    int finite = 1;
    if (jacobian) for (Count left = 0; left < n; left += WIDTH) finite &= store_block(m, left, m->tangent + left * n, jacobian);
    return finite;
}

/* The fewest elements, a power of two, that the fastest decay on the diagonal leaves stable. */
static Count fewest_stable(const Batch *b, Count k) {
    const Map *m = b->map;
    Count count = 1;
    copy(m->packed + m->nv, ROW(b->x, k), m->n);
    if (call(m, m->rate_slopes)) return 2 * MOST_EXPLICIT;
    const double fastest = fastest_decay(m);
    while (count <= MOST_EXPLICIT && count * STABLE_STEP < fastest * *ROW(b->dt, k)) count *= 2;
    return count;
}
