/* Running a recorded list of jobs on new tensors: see programs.py. */
#include <stdatomic.h>
#include <string.h>

#include "job.h"

/* Where one operand of one job points. */
typedef struct {
    Index place;  /* Its offset in the list of jobs, in bytes. */
    Index tensor; /* Which of the caller's tensors it is part of, or -1 for a thread's workspace. */
    Index offset; /* Into that, in bytes. */
    Index step;   /* From one matrix to the next, in bytes. */
} Binding;

typedef struct {
    Index job_count, binding_count;
    Index batch, threads, workers;
    Index share;           /* The matrices that a thread takes through all the jobs at a time. */
    Index workspace_bytes; /* For the intermediate results of one share. */
    /* The jobs follow, and then the bindings. */
} Program;

/* Takes the matrices from `begin` up to `end` through the jobs. `jobs` is this thread's copy. */
static int run_share(const Program *program, char *const *tensors, Job *jobs, char *workspace,
                     Index begin, Index end) {
    const Binding *bindings = (const Binding *)((const Job *)(program + 1) + program->job_count);
    for (const Binding *binding = bindings; binding < bindings + program->binding_count;
         binding++) {
        Operand *operand = (Operand *)((char *)jobs + binding->place);
        Index skipped = begin * binding->step;
        char *start = binding->tensor < 0 ? workspace : tensors[binding->tensor] + skipped;
        operand->data = start + binding->offset;
    }
    return isvd_run_tasks(jobs, program->job_count, 0, end - begin);
}

typedef struct {
    const Program *program;
    char *const *tensors;
    _Atomic Index next; /* The first matrix that no thread has taken. */
    atomic_int status;
} Run;

static void take_shares(void *argument, Index member, Index size, void (*wait)(void)) {
    (void)size;
    (void)wait;
    Run *run = argument;
    const Program *program = run->program;
    if (member >= program->workers) {
        return;
    }
    size_t job_bytes = (size_t)program->job_count * sizeof(Job);
    char *workspace = isvd_allocate(program->workspace_bytes + (Index)job_bytes);
    if (!workspace) {
        atomic_fetch_or(&run->status, OUT_OF_MEMORY);
        return;
    }
    Job *jobs = memcpy(workspace + program->workspace_bytes, program + 1, job_bytes);
    for (;;) {
        Index begin = atomic_fetch_add(&run->next, program->share);
        if (begin >= program->batch) {
            break;
        }
        Index end =
            begin + program->share < program->batch ? begin + program->share : program->batch;
        atomic_fetch_or(&run->status,
                        run_share(program, run->tensors, jobs, workspace, begin, end));
    }
    isvd_free(workspace);
}

int isvd_run_program(const Program *program, char *const *tensors) {
    Run run = {program, tensors, 0, 0};
    /* The whole pool is asked for, for the reason that `isvd_run` gives. */
    isvd_run_team(take_shares, &run, program->workers > 1 ? program->threads : 1);
    return run.status;
}
