/* The vector [u; t; slopes; clock; references; p] that the engine takes as its input: the twin of models/drive.py. */

/* The drive of a period from time t, in which u goes to `end`. With a null `end` it is held. */
static void drive_over(const Memory *m, const double *u, const double *end, double t, double *drive) {
    clear(drive, DRIVE_SIZE);
    RANGE(i, 0, EXPORTED_NU) drive[i] = u[i];
    RANGE(i, EXPORTED_NU, FIRST_SLOPE) drive[i] = t;
    if (end) RANGE(i, 0, RAMP_COUNT) drive[FIRST_SLOPE + i] = (end[m->ramps[i]] - u[m->ramps[i]]) / EXPORTED_PERIOD;
    RANGE(i, FIRST_PARAMETER, DRIVE_SIZE) drive[i] = m->parameters[i - FIRST_PARAMETER];
}

/* The drive that the outputs see at time t, beside the readings y. A null u is the input that they last saw. */
static void drive_seen(const Memory *m, const double *u, const double *y, double t, double *drive) {
    double last[EXPORTED_NU + 1];
    copy(last, m->input, EXPORTED_NU);
    RANGE(i, 0, RAMP_COUNT) last[m->ramps[i]] += m->input[FIRST_SLOPE + i] * m->input[FIRST_REFERENCE - 1];
    drive_over(m, u ? u : last, 0, t, drive);
    RANGE(i, FIRST_REFERENCE, FIRST_PARAMETER) {
        double reading = y[m->wrapped[i - FIRST_REFERENCE]];
        if (reading == reading) drive[i] = reading;
    }
}

/* The same drive, a period further on. */
static void drive_later(const double *drive, double *later) {
    copy(later, drive, DRIVE_SIZE);
    RANGE(i, FIRST_SLOPE + RAMP_COUNT, FIRST_REFERENCE) later[i] += EXPORTED_PERIOD;
}
