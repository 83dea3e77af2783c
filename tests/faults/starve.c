/* Preloaded, this fails one allocation of the engine's compiled modules. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stddef.h>
#include <string.h>

/* How many succeed first. None fails while it is negative. */
long allocations_left = -1;
/* The folder of the modules. */
char package[4096];

static int is_due(void *caller) {
    Dl_info module;
    if (allocations_left < 0 || !dladdr(caller, &module)) return 0;
    if (strncmp(module.dli_fname, package, strlen(package))) return 0;
    if (__atomic_fetch_sub(&allocations_left, 1, __ATOMIC_RELAXED)) return 0;
    errno = ENOMEM;
    return 1;
}

void *realloc(void *memory, size_t size) {
    static void *(*real)(void *, size_t);
    if (!real) real = dlsym(RTLD_NEXT, "realloc");
    return is_due(__builtin_return_address(0)) ? NULL : real(memory, size);
}

/* The compiler turns realloc(NULL, size) into this. */
void *malloc(size_t size) {
    static void *(*real)(size_t);
    if (!real) real = dlsym(RTLD_NEXT, "malloc");
    return is_due(__builtin_return_address(0)) ? NULL : real(size);
}
