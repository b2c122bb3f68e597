/* What a kernel is. Nothing here knows Python, so the kernels can also run under an emulator. */

#ifndef KERNELS_H
#define KERNELS_H

#include <stdbool.h>
#include <stddef.h>

#define MOST_ARRAYS 8
#define MOST_AXES 4
#define MOST_NUMBERS 8

typedef ptrdiff_t Size;

/* Contiguous, but that its rows may lie further apart. */
typedef struct {
    void *data;
    char type; /* a letter of Python's struct module */
    int axes;
    Size shape[MOST_AXES];
    Size step; /* in values, from one row to the next */
} Array;

typedef enum { DONE, BAD_ARGUMENTS, NO_MEMORY } Status;

/* It checks that its arguments fit each other, before it reads or writes any value. */
typedef struct {
    const char *name;
    int arrays;
    int numbers;
    Status (*run)(const Array *arrays, const double *numbers);
} Kernel;

/* All the kernels, compiled for one instruction set. An empty entry ends them. */
typedef struct {
    const char *name;
    const Kernel *kernels;
} InstructionSet;

/* Those that this processor has, the fastest first. An empty entry ends them. */
const InstructionSet *instruction_sets(void);

/* NULL if there is no such kernel, or the processor cannot run it. */
const Kernel *find_kernel(const char *instruction_set, const char *name);

#endif
