/* Runs kernels without Python, for a processor that is only emulated. See emulated.py. */

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

static void receive(void *to, size_t bytes) {
    if (fread(to, 1, bytes, stdin) != bytes) exit(0);
}

static void serve_one(void) {
    char name[32];
    receive(name, sizeof name);
    const Kernel *kernel = find_kernel(instruction_sets()[0].name, name);
    if (!kernel) exit(1);

    double numbers[MOST_NUMBERS];
    receive(numbers, kernel->numbers * sizeof(double));
    Array arrays[MOST_ARRAYS];
    size_t bytes[MOST_ARRAYS];
    for (int i = 0; i < kernel->arrays; i++) {
        struct {
            int64_t type, axes, step, bytes, shape[MOST_AXES];
        } head;
        receive(&head, sizeof head);
        bytes[i] = head.bytes;
        arrays[i] = (Array){malloc(bytes[i] + 1), head.type, head.axes, {0}, head.step};
        for (int axis = 0; axis < MOST_AXES; axis++) arrays[i].shape[axis] = head.shape[axis];
        receive(arrays[i].data, bytes[i]);
    }

    putchar(kernel->run(arrays, numbers));
    for (int i = 0; i < kernel->arrays; i++) {
        fwrite(arrays[i].data, 1, bytes[i], stdout);
        free(arrays[i].data);
    }
    fflush(stdout);
}

int main(void) {
    puts(instruction_sets()[0].name);
    fflush(stdout);
    for (;;) serve_one();
}
