/* Runs jobs that replay.py recorded in another process, perhaps on another kind of processor.
 *
 * A request is a count, a job, and that many pieces of memory that it points into. The answer is
 * the status, and the same memory afterwards. */
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>

#include "../../torch_isvd/_kernels/c/job.h"

int isvd_run(const Job *job);
extern const Index isvd_used_bytes[];

typedef struct {
    uintptr_t address; /* In the process that recorded the jobs. */
    size_t bytes;
} Origin;

static void *receive(size_t bytes) {
    void *data = malloc(bytes);
    if (!data || fread(data, 1, bytes, stdin) != bytes) {
        exit(feof(stdin) ? 0 : 1);
    }
    return data;
}

/* Points a job's operands at the copies of their memory. */
static void relocate(Job *job, const Origin *origins, char *const *copies, Index pieces) {
    Operand *operands = (Operand *)((char *)job + offsetof(Job, multiply));
    /* This may take in some scalars, whose bits are never those of an address. */
    size_t count = (isvd_used_bytes[job->kernel] - offsetof(Job, multiply)) / sizeof(Operand);
    for (Operand *x = operands; x < operands + count; x++) {
        for (Index i = 0; i < pieces; i++) {
            uintptr_t offset = (uintptr_t)x->data - origins[i].address;
            if (offset < origins[i].bytes) {
                x->data = copies[i] + offset;
                break;
            }
        }
    }
}

int main(void) {
    for (;;) {
        Index *pieces = receive(sizeof(Index));
        Job *job = receive(sizeof(Job));
        Origin *origins = receive(*pieces * sizeof(Origin));
        char *copies[*pieces];
        for (Index i = 0; i < *pieces; i++) {
            copies[i] = receive(origins[i].bytes);
        }
        relocate(job, origins, copies, *pieces);
        putchar(isvd_run(job));
        for (Index i = 0; i < *pieces; i++) {
            fwrite(copies[i], 1, origins[i].bytes, stdout);
            free(copies[i]);
        }
        fflush(stdout);
        free(origins);
        free(job);
        free(pieces);
    }
}
