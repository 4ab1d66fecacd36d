/* Chooses among the compiled instruction sets by what the CPU reports. */
#include <stddef.h>

#include "netmev.h"

extern const nm_kernels nm_kernels_baseline, nm_kernels_avx2, nm_kernels_avx512;

const nm_kernels *nm_supported_kernels(int i)
{
    const nm_kernels *supported[3];
    int count = 0;
#ifdef NM_X86
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
            __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
            supported[count++] = &nm_kernels_avx512;
        supported[count++] = &nm_kernels_avx2;
    }
#endif
    supported[count++] = &nm_kernels_baseline;
    return i >= 0 && i < count ? supported[i] : NULL;
}
