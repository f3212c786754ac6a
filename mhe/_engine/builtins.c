/* The plain calls as built-in functions of Python, which cost a fifth of a call through ctypes. They use only its stable
 * interface, through pointers, so no header is needed. `self` is the bytes of a `Plain`, and the first argument those of
 * an array. */

typedef struct Plain {
    Engine *engine;
    double *held;
} Plain;

static struct {
    void *(*data_of)(void *bytes);
    double (*value_of)(void *number);
    void *(*integer)(long value);
    void *(*release_threads)(void);
    void (*hold_threads)(void *state);
} python;

void link_python(const void *functions) { memcpy(&python, functions, sizeof python); }

void *update_builtin(void *self, void *const *given, Count count) {
    const Plain *plain = python.data_of(self);
    const double *y = python.data_of(given[0]);
    void *state = python.release_threads();
    int verdict = update_plainly(plain->engine, y);
    python.hold_threads(state);
    return (void)count, python.integer(verdict);
}

void *predict_builtin(void *self, void *const *given, Count count) {
    const Plain *plain = python.data_of(self);
    const double *u = python.data_of(given[0]), t = python.value_of(given[1]);
    void *state = python.release_threads();
    int verdict = predict_plainly(plain->engine, u, t, plain->held);
    python.hold_threads(state);
    return (void)count, python.integer(verdict);
}
