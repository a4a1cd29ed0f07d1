/* The core as a shared library for Python, with what only a host needs. */
#include "../core.c"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

/* Start a solve, from the last solution moved on by a step, and go on with one. Each stops after about `work`. */
MSMPC_API int msmpc_core_solve(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int work) {
    return start_solve(p, in, w, work, NO_LIMIT);
}

MSMPC_API int msmpc_core_resume(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int work) {
    w->work = 0;
    return go_on(p, in, w, work);
}

/* Whether both the processor and the operating system support AVX2 and FMA. */
MSMPC_API int msmpc_host_has_avx2(void) {
#if defined(__x86_64__)
    const unsigned needed = bit_FMA | bit_OSXSAVE | bit_AVX, vector_registers = 6;
    unsigned a = 0, b = 0, c = 0, d = 0;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return 0;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & vector_registers) == vector_registers && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
#else
    return 0;
#endif
}
