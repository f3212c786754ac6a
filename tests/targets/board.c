/* Start an emulated MPS2 board with a Cortex-M7, and measure the calls that an export named `tank` gets from its
 * self-test. The linker's --wrap sends them here. Under QEMU's -icount shift=0 an instruction takes one nanosecond. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "tank.h"

#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)
#define TIMER ((volatile uint32_t *)0x40000000)
enum { CONTROL, VALUE, RELOAD };
enum { INSTRUCTIONS_A_TICK = 40, WATCHED_WORDS = 16384, PAINT = 0x5AC3A53C, TURNS = 500000 };

void _start(void);
int __real_main(void), __real_tank_predict(tank_state *s, const double *u);
int __real_tank_update(tank_state *s, const double *y, const double *u, double *mean, double *cov);

static void reset(void) {
    COPROCESSOR_ACCESS |= 0xF << 20;
    __asm__ volatile("dsb; isb");
    TIMER[RELOAD] = TIMER[VALUE] = UINT32_MAX, TIMER[CONTROL] = 1;
    _start();
}

static void fault(void) { puts("FAILED: the processor faulted"), _Exit(1); }

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {(void (*)(void))0x20400000, reset, fault, fault};

/* Print the call's name, its instructions, and the bytes of stack that it wrote to. The timer counts down. */
#define MEASURE(name, call)                                                                                       \
    volatile uint32_t *top, *word;                                                                                \
    __asm__ volatile("mov %0, sp" : "=r"(top));                                                                   \
    for (word = top - WATCHED_WORDS; word < top; word++) *word = PAINT;                                           \
    uint32_t began = TIMER[VALUE];                                                                                \
    int result = call;                                                                                            \
    uint32_t ticks = began - TIMER[VALUE];                                                                        \
    for (word = top - WATCHED_WORDS; word < top && *word == PAINT;) word++;                                       \
    printf("%s %lu %lu\n", name, (unsigned long)ticks * INSTRUCTIONS_A_TICK, (unsigned long)(top - word) * 4);    \
    return result

int __wrap_tank_update(tank_state *s, const double *y, const double *u, double *mean, double *cov) {
    MEASURE("update", __real_tank_update(s, y, u, mean, cov));
}

int __wrap_tank_predict(tank_state *s, const double *u) { MEASURE("predict", __real_tank_predict(s, u)); }

/* A million instructions and a kilobyte of stack, to check the measurement by. */
static __attribute__((noinline)) int known_work(void) {
    volatile char room[1024];
    uint32_t left = TURNS;
    __asm__ volatile("1: subs %0, #1; bne 1b" : "+r"(left) : : "cc");
    return room[0] = 0;
}

static int measure_known_work(void) { MEASURE("known", known_work()); }

int __wrap_main(void) { return measure_known_work() + __real_main(); }
