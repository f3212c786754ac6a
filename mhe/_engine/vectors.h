/* The doubles in the widest vector that the processor has, and a type of so many that may lie anywhere. */
#if !defined(__GNUC__)
#define WIDEST_VECTOR 1
#elif defined(__AVX512F__)
#define WIDEST_VECTOR 8
#elif defined(__AVX__)
#define WIDEST_VECTOR 4
#elif defined(__SSE2__) || defined(__aarch64__)
#define WIDEST_VECTOR 2
#else
#define WIDEST_VECTOR 1
#endif

/* GCC unrolls a short loop whole only if it is told to. Clang does so by itself; told to, it would act before the loop's
 * length is known, and the code would be up to five times slower. */
#if defined(__GNUC__) && !defined(__clang__)
#define UNROLL(pragma) _Pragma(pragma)
#else
#define UNROLL(pragma)
#endif

#if WIDEST_VECTOR > 1
#define VECTOR(lanes) double __attribute__((vector_size(8 * (lanes)), aligned(8), may_alias))
#else
#define VECTOR(lanes) double
#endif
