/* The entry points: choose the instruction set, and share the tasks among PyTorch's threads. */
#include <stdatomic.h>

#include "job.h"

#if TILES_COMPILE
#include <cpuid.h>
#include <sys/syscall.h>
#include <unistd.h>
#endif

/* GOMP_parallel, from the OpenMP library that PyTorch has loaded. A second pool would fight it. */
typedef void Parallel(void (*work)(void *), void *argument, unsigned threads, unsigned flags);

static Parallel *parallel;
static Kernel *const *tables[2] = {portable_float, portable_double};

/* Lets Python see that the library was built from other sources than its own. */
const Index isvd_job_bytes = sizeof(Job);

/* Called once, before any job. Returns the bytes of the widest vectors in use, at most `most`. */
int isvd_configure(Parallel *run_in_parallel, int most) {
    parallel = run_in_parallel;
#if defined(__x86_64__)
    if (most >= 64 && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
        tables[0] = avx512_float, tables[1] = avx512_double;
        return 64;
    }
    if (most >= 32 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        tables[0] = avx2_float, tables[1] = avx2_double;
        return 32;
    }
#endif
    (void)most;
    tables[0] = portable_float, tables[1] = portable_double;
    return 16;
}

int isvd_has_tiles;

/* Returns whether AMX may be used. Linux wants to be asked, since each thread's state then grows. */
int isvd_ask_for_tiles(void) {
#if TILES_COMPILE
    enum { BFLOAT16_TILES = 1 << 22, REQUEST_PERMISSION = 0x1023, TILE_DATA = 18 };
    unsigned a, b, c, features = 0;
    isvd_has_tiles = __get_cpuid_count(7, 0, &a, &b, &c, &features) && (features & BFLOAT16_TILES) &&
                     syscall(SYS_arch_prctl, REQUEST_PERMISSION, TILE_DATA) == 0;
#endif
    return isvd_has_tiles;
}

typedef struct {
    const Job *jobs;
    Index count, tasks, share;
    _Atomic Index next;
    atomic_int status;
} Queue;

static void work(void *argument) {
    Queue *queue = argument;
    for (Index begin; (begin = atomic_fetch_add(&queue->next, queue->share)) < queue->tasks;) {
        Index end = begin + queue->share < queue->tasks ? begin + queue->share : queue->tasks;
        for (const Job *job = queue->jobs; job < queue->jobs + queue->count; job++)
            atomic_fetch_or(&queue->status, tables[job->is_double][job->kernel](job, begin, end));
    }
}

/* Several jobs must have the same tasks. Each `grain` of the first then goes through them all. */
int isvd_run(const Job *jobs, int count) {
    Index tasks = jobs->batch * jobs->parts, round = 4 * jobs->threads * jobs->grain;
    int is_threaded = jobs->threads > 1 && tasks > jobs->grain && parallel;
    /* Several shares for each thread, so that a delayed thread holds up little. */
    Index share = count > 1 ? jobs->grain : is_threaded ? (tasks + round - 1) / round * jobs->grain : tasks;
    Queue queue = {jobs, count, tasks, share, 0, 0};
    if (is_threaded) parallel(work, &queue, (unsigned)jobs->threads, 0);
    else work(&queue);
    return queue.status;
}
