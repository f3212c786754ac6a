/* The public calls, with their checks: the twin of `update` and `predict` in _calls/stepping.py. */

typedef char state_must_hold_the_memory[sizeof(Memory) <= sizeof(((exported_state *)0)->memory) ? 1 : -1];

/* The pointers are set at every call, so that a state may have been moved. Null if it was never initialised. */
static Memory *opened(exported_state *s) {
    Memory *m = (Memory *)(void *)s->memory.bytes;
    if (m->stamp != STAMP) return 0;
    set_pointers(m);
    return m;
}

static int refuse(exported_state *s, int note) {
    s->note = note, s->trusted = 0;
    return s->status = EXPORTED_REFUSED;
}

static int usable_input(const double *u) { return !EXPORTED_NU || (u && bounded(u, EXPORTED_NU, INFINITY)); }

static double present_time(const Memory *m) { return m->origin + m->ticks * EXPORTED_PERIOD; }

static int checked_update(exported_state *s, Memory *m, const double *y, const double *u) {
    double seen[DRIVE_SIZE + 1] = {0};
    if (!y) return refuse(s, EXPORTED_NOTE_BAD_READING);
    RANGE(i, 0, EXPORTED_NY) if (fabs(y[i]) == INFINITY) return refuse(s, EXPORTED_NOTE_BAD_READING);
    if (!m->reads_inputs) u = 0;
    else if (u ? !usable_input(u) : !m->input_known) return refuse(s, EXPORTED_NOTE_BAD_INPUT);
    drive_seen(m, u, y, present_time(m), seen);
    int ok = take_update(s, m, y, seen);
    if (ok < 0) return refuse(s, EXPORTED_NOTE_READ_TWICE);
    copy(m->input, seen, DRIVE_SIZE), m->input_known |= u != 0;
    if (m->trouble) ok = 0, s->note = (int)m->trouble;
    if (!ok) m->watch.unsettled = SETTLING;
    s->restarted = (int)m->restarted, m->trouble = m->restarted = 0;
    s->doubt = (int)m->watch.doubt, s->sensor = s->doubt ? (int)m->watch.sensor : 0;
    s->trusted = ok && !s->doubt;
    copy(s->z, m->z, EXPORTED_NZ);
    return s->status = ok ? EXPORTED_OK : EXPORTED_FAILED;
}

void exported_init(exported_state *s) {
    Memory *m = (Memory *)(void *)s->memory.bytes;
    memset(s, 0, sizeof *s);
    set_values(m);
    m->stamp = STAMP;
}

int exported_update(exported_state *s, const double *y, const double *u, double *mean, double *cov) {
    Memory *m = opened(s);
    int status = m ? checked_update(s, m, y, u) : refuse(s, EXPORTED_NOTE_NOT_INITIALISED);
    if (mean) RANGE(i, 0, EXPORTED_N) mean[i] = m ? m->mean[i] : NAN;
    if (cov) RANGE(i, 0, EXPORTED_N * EXPORTED_N) cov[i] = m ? m->cov[i] : NAN;
    return status;
}

static int checked_predict(exported_state *s, const double *u, const double *end) {
    Memory *m = opened(s);
    if (!m) return refuse(s, EXPORTED_NOTE_NOT_INITIALISED);
    if (!usable_input(u) || !usable_input(end)) return refuse(s, EXPORTED_NOTE_BAD_INPUT);
    drive_over(m, u, end, present_time(m), m->held), drive_later(m->held, m->input);
    m->input_known = 1, m->ticks++;
    int trouble = take_predict(s, m, present_time(m));
    if (!trouble) return EXPORTED_OK;
    /* The next estimate rests on this fallback, so it is flagged too. */
    m->trouble = s->note = trouble, s->trusted = 0, s->restarted = (int)m->restarted;
    return s->status = EXPORTED_FAILED;
}

int exported_predict(exported_state *s, const double *u) { return checked_predict(s, u, u); }

#if EXPORTED_INTERPOLATES
int exported_predict_to(exported_state *s, const double *u, const double *end) { return checked_predict(s, u, end); }
#endif

const char *exported_explain(const exported_state *s) {
    int doubted = s->status == EXPORTED_OK && s->doubt;
    const char *text = doubted ? doubt_texts : note_texts;
    for (int skipped = doubted ? s->doubt : s->note; skipped > 0 && *text; skipped--) text += strlen(text) + 1;
    return text;
}
