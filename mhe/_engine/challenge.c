/* Try another way through the recent past: the twin of solvers/challenge.py. Remembered nodes have negative indices. */

static void set_rival(const Window *w, Count k, const double *mean, const double *cov) {
    copy(AT(rival_mean, k), mean, N), copy(AT(rival_cov, k), cov, N * N), *AT(challenged, k) = 1;
}

static void end_challenge(const Window *w) { RANGE(k, -w->marks->past, COUNT) *AT(challenged, k) = 0; }

static int scatters(const Window *w) {
    return w->length < INFINITY && w->marks->attempts >= FIRST_SCATTERED && w->marks->attempts % 2 == 0;
}

static void scatter(const Window *w, Belief b) {
    EACH(i, N) {
        double variance = SCATTERED_SHARE * w->widening[i], turns = (double)w->marks->attempts * sqrt(2 + UNEVEN * (double)i);
        if (i >= w->nx && w->marks->attempts < STUBBORN && b.cov[i * N + i] < variance) continue;
        b.mean[i] = clip(b.mean[i] + SCATTER * (2 * (turns - floor(turns)) - 1) * sqrt(w->widening[i]), w->lowest[i], w->highest[i]);
        EACH(j, N) b.cov[i * N + j] = 0, b.cov[j * N + i] = 0;
        b.cov[i * N + i] = variance;
    }
}

static Count begin_challenge(const Engine *e, Belief b) {
    const Window *w = &e->window;
    const Marks *marks = w->marks;
    int early = marks->past < w->memory, widen = marks->attempts % 3 == (early ? 2 : 0);
    EACH(i, NY) widen |= e->watch->far[i] >= AGREEING;
    widen &= w->length < INFINITY;
    Count k = (scatters(w) ? !early : widen) ? 0 : -marks->past;
    EACH(i, N) b.mean[i] = AT(point, k)[i] + AT(ahead, k)[i];
    copy(b.cov, AT(predicted, k), N * N);
    if (scatters(w)) scatter(w, b);
    else if (widen) RANGE(i, 0, marks->attempts < STUBBORN ? w->nx : N) b.cov[i * N + i] += w->widening[i];
    set_rival(w, k, b.mean, b.cov);
    return k;
}

/* The covariance R of the readings that node k has, from their whitener. `root` is room for its inverse. */
static void unwhiten(const Window *w, Count k, double *root, double *R) {
    const double *T = AT(whiten, k);
    clear(root, NY * NY);
    EACH(i, NY) {
        root[i * NY + i] = 1;
        if (T[i * NY + i] == 0) continue;
        mix(i, NY, -1, T + i * NY, root, root + i * NY);
        EACH(j, NY) root[i * NY + j] /= T[i * NY + i];
    }
    EACH(i, NY) EACH(j, NY) R[i * NY + j] = dot(NY, root + i * NY, root + j * NY);
}

static void reset_belief(const Window *w, Belief b, Count k) {
    EACH(i, N) if (AT(fresh, k + 1)[i] == AT(fresh, k + 1)[i]) {
        b.mean[i] = AT(fresh, k + 1)[i];
        EACH(j, N) b.cov[i * N + j] = AT(noise, k)[i * N + j], b.cov[j * N + i] = AT(noise, k)[i * N + j];
    }
}

/* Leaves the readings that it kept in `screened`. */
static int take_node(Engine *e, Belief b, Count k) {
    const Window *w = &e->window;
    double dropped = 0;
    copy(b.mean, AT(rival_mean, k), N), copy(b.cov, AT(rival_cov, k), N * N);
    if (!expect_readings(e, b, k)) return 0;
    unwhiten(w, k, b.work, e->late_cov);
    EACH(i, NY) {
        double variance = e->late_cov[i * NY + i], y = AT(y, k)[i];
        RANGE(p, 0, SIDES) variance += pow(b.deviations[p * (N + NY) + N + i], 2);
        int far = fabs(y - b.expected[i]) > OUTLYING * sqrt(variance);
        e->screened[i] = far ? NAN : y, dropped += far;
    }
    if (!take_readings(e, b, e->screened, e->late_cov, AT(rival_cost, k))) return 0;
    *AT(rival_cost, k) += OUTLYING * OUTLYING * dropped;
    if (k == LAST) return 1;
    if (!*AT(dt, k)) reset_belief(w, b, k);
    else if (!move_belief(e, b, k)) return 0;
    set_rival(w, k + 1, b.mean, b.cov);
    return 1;
}

static int likelier(const Engine *e) {
    const Window *w = &e->window;
    double lead = 0, squares = 0, readings = 0, recent_squares = 0, recent = 0;
    int widened = 0, keeps_up = 1;
    Count k = LAST;
    for (; k >= -w->marks->past && *AT(challenged, k); k--) {
        const double *rival = AT(rival_cost, k);
        EACH(i, NY) if (AT(y, k)[i] == AT(y, k)[i]) {
            double kept = smaller(AT(weight, k)[i], 1), square = pow(AT(surprise, k)[i], 2);
            double whole = kept > 0 ? (1 + kept) * square / kept : INFINITY;
            lead += (kept * square + (1 - kept) * smaller(whole, OUTLYING * OUTLYING) + log(AT(variances, k)[i])) / 2;
            readings++, recent += LAST - k < RECENT;
        }
        lead -= rival[0] / 2 + rival[1], squares += rival[0], recent_squares += LAST - k < RECENT ? rival[0] : 0;
    }
    EACH(i, N) widened |= AT(rival_cov, k + 1)[i * N + i] > AT(predicted, k + 1)[i * N + i] + w->widening[i] / 2;
    EACH(i, NY) keeps_up &= !(AT(y, LAST)[i] == AT(y, LAST)[i] && e->screened[i] != e->screened[i] && AT(weight, LAST)[i] >= 0.5);
    int plausible = recent_squares <= largest_total(larger(recent, 1));
    return (plausible || !(widened || scatters(w))) && keeps_up && !(lead < MARGIN * larger(squares / larger(readings, 1), 1));
}

static void adopt_rival(Engine *e, const double *last, int own_prior) {
    const Window *w = &e->window;
    if (!own_prior) copy(w->prior_mean, AT(rival_mean, 0), N), copy(w->prior_cov, AT(rival_cov, 0), N * N);
    NODES(k) {
        place(w, k, k == LAST ? last : AT(rival_mean, k)), clear(AT(costate, k), N), clear(AT(force, k), N);
        EACH(i, NY) AT(weight, k)[i] = 1;
    }
    w->marks->past = 0, w->marks->leap = 0, w->marks->recovered = 1;
    forget(e->watch, NY);
    refresh(e);
}

/* Take some nodes, and adopt the challenger if it has then caught up and won. Returns whether it did. */
static int challenge(Engine *e, int hurrying) {
    const Window *w = &e->window;
    Marks *marks = w->marks;
    Belief b;
    b.mean = e->rival_work, b.cov = b.mean + N, b.points = b.cov + N * N, b.expected = b.points + (SIDES + 1) * N;
    b.deviations = b.expected + NY, b.work = b.deviations + SIDES * (N + NY);
    Count k = LAST, most = hurrying ? (Count)clip((double)(HURRIED_VARIABLES / N), SLOWEST_HURRIED, FASTEST_HURRIED) : CHALLENGE_PACE;
    int usable = 1;
    while (k >= -marks->past && !*AT(challenged, k)) k--;
    if (k < -marks->past) k = begin_challenge(e, b);
    for (; usable && most && k < COUNT; most--, k++) usable = take_node(e, b, k);
    if (usable && k < COUNT) return 0;
    int won = usable && likelier(e), own_prior = scatters(w) && !marks->slid && !marks->past;
    marks->wait = (Count)smaller(pow(2, smaller((double)(marks->attempts / 2), 20)), LONGEST_WAIT);
    marks->challenging = 0, marks->attempts++;
    end_challenge(w);
    if (won) adopt_rival(e, b.mean, own_prior);
    return won;
}
