/* The entry points: choose the instruction set, and share the tasks among PyTorch's threads. */
#include <stdatomic.h>
#include <stddef.h>
#include <stdlib.h>

#include "job.h"

#if TILES_COMPILE
#include <cpuid.h>
#include <sys/syscall.h>
#include <unistd.h>
#endif

/* What Python checks before it uses the library. setup.py defines the digest of the sources. */
#ifndef SOURCE_DIGEST
#define SOURCE_DIGEST 0
#endif
#define NAME_OF(name, Arguments) #name " "
#define BYTES_OF(name, Arguments) offsetof(Job, multiply) + sizeof(Arguments),
const uint64_t isvd_source_digest = SOURCE_DIGEST;
const char *const isvd_kernel_names = FOR_EACH_KERNEL(NAME_OF);
const Index isvd_used_bytes[] = {FOR_EACH_KERNEL(BYTES_OF)};
const Index isvd_job_bytes = sizeof(Job);

/* Functions of the OpenMP library that PyTorch uses. A second pool would compete for its cores. */
typedef struct {
    void (*parallel)(void (*work)(void *), void *argument, unsigned threads, unsigned flags);
    void (*barrier)(void);
    int (*thread_number)(void);
    int (*team_size)(void);
} OpenMP;

static OpenMP openmp;
static Kernel *const *float_table = portable_float;
static Kernel *const *double_table = portable_double;

/* Called before any job. `functions` is null if there is no OpenMP library. Returns the bytes of
 * the widest vectors in use, at most `most`. */
int isvd_configure(const OpenMP *functions, int most) {
    openmp = functions ? *functions : (OpenMP){0};
#if defined(__x86_64__)
    if (most >= 64 && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
        float_table = avx512_float;
        double_table = avx512_double;
        return 64;
    }
    if (most >= 32 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        float_table = avx2_float;
        double_table = avx2_double;
        return 32;
    }
#endif
    (void)most;
    float_table = portable_float;
    double_table = portable_double;
    return 16;
}

/* glibc's `aligned_alloc` often cannot reuse a block that it gave out before, so each thread's heap
 * would grow from call to call. Here the byte before the memory says how far its block starts. */
void *isvd_allocate(Index bytes) {
    enum {
        ALIGNMENT = 64
    };
    unsigned char *block = malloc((size_t)bytes + ALIGNMENT);
    if (!block) {
        return NULL;
    }
    unsigned char skipped = ALIGNMENT - (uintptr_t)block % ALIGNMENT;
    block[skipped - 1] = skipped;
    return block + skipped;
}

void isvd_free(void *memory) {
    unsigned char *start = memory;
    if (start) {
        free(start - start[-1]);
    }
}

int isvd_has_tiles;

/* Returns whether AMX may be used. Linux must be asked first, since each thread's state grows. */
int isvd_ask_for_tiles(void) {
#if TILES_COMPILE
    enum {
        BFLOAT16_TILES = 1 << 22,
        REQUEST_PERMISSION = 0x1023,
        TILE_DATA = 18
    };
    unsigned a, b, c;
    unsigned features = 0;
    isvd_has_tiles = __get_cpuid_count(7, 0, &a, &b, &c, &features) &&
                     (features & BFLOAT16_TILES) &&
                     syscall(SYS_arch_prctl, REQUEST_PERMISSION, TILE_DATA) == 0;
#endif
    return isvd_has_tiles;
}

typedef struct {
    TeamWork *work;
    void *argument;
} Team;

static void join_team(void *argument) {
    const Team *team = argument;
    team->work(team->argument, openmp.thread_number(), openmp.team_size(), openmp.barrier);
}

static void wait_for_nobody(void) {
}

void isvd_run_team(TeamWork *work, void *argument, Index size) {
    Team team = {work, argument};
    if (size > 1 && openmp.parallel) {
        openmp.parallel(join_team, &team, (unsigned)size, 0);
    } else {
        work(argument, 0, 1, wait_for_nobody);
    }
}

int isvd_run_tasks(const Job *jobs, Index count, Index begin, Index end) {
    int status = 0;
    for (const Job *job = jobs; job < jobs + count; job++) {
        status |= (job->is_double ? double_table : float_table)[job->kernel](job, begin, end);
    }
    return status;
}

/* How many tasks a thread takes at a time. */
Index isvd_share(const Job *job) {
    enum {
        SHARES_PER_WORKER = 4
    }; /* Several, so that a delayed thread holds up little. */
    Index tasks = job->batch * job->parts;
    Index round = SHARES_PER_WORKER * job->workers * job->grain;
    return job->workers > 1 ? (tasks + round - 1) / round * job->grain : tasks;
}

typedef struct {
    const Job *job;
    Index tasks, share;
    _Atomic Index arrived; /* The threads that have come for work. */
    _Atomic Index next;    /* The first task that no thread has taken. */
    atomic_int status;
} Queue;

static void take_tasks(void *argument) {
    Queue *queue = argument;
    if (atomic_fetch_add(&queue->arrived, 1) >= queue->job->workers) {
        return;
    }
    for (;;) {
        Index begin = atomic_fetch_add(&queue->next, queue->share);
        if (begin >= queue->tasks) {
            return;
        }
        Index end = begin + queue->share < queue->tasks ? begin + queue->share : queue->tasks;
        atomic_fetch_or(&queue->status, isvd_run_tasks(queue->job, 1, begin, end));
    }
}

int isvd_run(const Job *job) {
    Queue queue = {job, job->batch * job->parts, isvd_share(job), 0, 0, 0};
    if (job->workers > 1 && queue.tasks > job->grain && openmp.parallel) {
        /* The whole pool is asked for, as PyTorch does. GNU's OpenMP ends the threads that a
         * smaller team leaves out, and the next op would have to start them again. */
        openmp.parallel(take_tasks, &queue, (unsigned)job->threads, 0);
    } else {
        take_tasks(&queue);
    }
    return queue.status;
}
