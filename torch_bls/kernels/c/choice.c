/* Choosing an instruction set at run time. */

#include <string.h>

#include "kernels.h"

extern const Kernel baseline_kernels[];

#if defined(__x86_64__)

extern const Kernel avx2_kernels[];
extern const Kernel avx512_kernels[];

const InstructionSet *instruction_sets(void) {
    static const InstructionSet sets[] = {
        {"avx512", avx512_kernels},
        {"avx2", avx2_kernels},
        {"sse2", baseline_kernels},
        {NULL, NULL},
    };
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return sets + 2;
    bool has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    return has_avx512 ? sets : sets + 1;
}

#else

const InstructionSet *instruction_sets(void) {
#if defined(__aarch64__)
    static const InstructionSet sets[] = {{"neon", baseline_kernels}, {NULL, NULL}};
#else
    static const InstructionSet sets[] = {{"generic", baseline_kernels}, {NULL, NULL}};
#endif
    return sets;
}

#endif

const Kernel *find_kernel(const char *instruction_set, const char *name) {
    for (const InstructionSet *set = instruction_sets(); set->name; set++) {
        if (strcmp(set->name, instruction_set) != 0) continue;
        for (const Kernel *kernel = set->kernels; kernel->name; kernel++) {
            if (strcmp(kernel->name, name) == 0) return kernel;
        }
    }
    return NULL;
}
