/* Which instructions may be used, decided when a module loads. */
#ifndef UB_CPU_H
#define UB_CPU_H

#include <stdlib.h>

/* None implies another: a virtual machine may offer any subset. */
static int ub_has_avx2, ub_has_bmi2, ub_has_crc, ub_has_popcnt;

__attribute__((constructor)) static void ub_detect_cpu(void) {
#ifdef __x86_64__
    const char *portable = getenv("UBTREE_PORTABLE");
    if (portable && *portable && *portable != '0') return;
    __builtin_cpu_init();
    ub_has_avx2 = !!__builtin_cpu_supports("avx2");
    ub_has_crc = !!__builtin_cpu_supports("sse4.2");
    ub_has_popcnt = !!__builtin_cpu_supports("popcnt");
    /* Zen 1 and 2 run pdep in microcode, slower than a plain loop. */
    ub_has_bmi2 = __builtin_cpu_supports("bmi2") && !__builtin_cpu_is("amdfam17h");
#endif
}

#define UB_INLINE static inline __attribute__((always_inline))

/* UB_KERNEL(type, name, ...) defines `name` to run `name_body`, which is plain C, as compiled for AVX2
 * where the processor has that. */
#ifdef __x86_64__
#define UB_TARGET_AVX2 __attribute__((target("avx2")))
#else
#define UB_TARGET_AVX2
#endif
#define UB_KERNEL(TYPE, NAME, PARAMETERS, ARGUMENTS)                            \
    UB_TARGET_AVX2 static TYPE NAME##_avx2 PARAMETERS { return NAME##_body ARGUMENTS; } \
    static inline TYPE NAME PARAMETERS {                                        \
        return ub_has_avx2 ? NAME##_avx2 ARGUMENTS : NAME##_body ARGUMENTS;     \
    }

#endif
