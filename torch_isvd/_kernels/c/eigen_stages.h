/* `eigh` as five jobs, so that several threads can work on one matrix. `kept` carries the work from
 * each job to the next. */

/* `reduce_rows` by a team. The result depends on the number of parts, and not on the team's size.
 * Member 0 alone makes each reflector, while the others wait. */
static void reduce_in_team(void *argument, Index member, Index size, void (*wait)(void)) {
    const SharedReduction *shared = argument;
    Reduction *q = shared->q;
    real *w = q->work;
    real *p = w + q->padded;
    const real *u = p + q->padded;
    Index i = q->side - 1;
    for (; i >= TEAM_ROWS; i--) {
        real *v = q->reflectors + i * q->padded;
        if (member == 0) {
            make_reflector(q, i, u, w, v);
        }
        wait();
        for (Index part = member; part < shared->parts; part += size) {
            vec *mirrored = shared->mirrored + part * q->padded;
            update_strips(q, i, part, shared->parts, u, w, v, p, mirrored);
            for (Index r = STRIP; r < i; r++) {
                shared->sums[part * q->padded + r] = total(mirrored[r]);
            }
        }
        wait();
        if (member == 0) {
            for (Index part = 0; part < shared->parts; part++) {
                real *sums = shared->sums + part * q->padded;
                for (Index r = STRIP; r < i; r += LANES) {
                    AT(p + r) += load_some(sums + r, least(LANES, i - r));
                }
            }
            make_update(i, p, v, w);
        }
        u = v;
    }
    if (member == 0) {
        reduce_rows(q, i, u);
    }
}

/* Reduces each matrix into `kept`. With several `members`, the job must have one worker. */
static int tridiagonalize(const Job *job, Index begin, Index end) {
    const ReduceArguments *args = &job->reduce;
    Index side = args->matrix.rows;
    Index members = (Index)args->members;
    GO_NARROWER_IF(is_short(&args->matrix));
    Reduction q = allocate_reduction_for(&args->matrix, WITH_STRIPS);
    Index sums = members * q.planes * q.padded;
    real *room = allocate(sums * (1 + LANES));
    int status =
        q.work && room && args->kept.columns >= q.planes * reduction_room(side) ? 0 : OUT_OF_MEMORY;
    for (Index task = begin; task < end && !status; task++) {
        place_reduction(&q, matrix_of(&args->kept, task).data);
        SharedReduction shared = {&q, members, room, (vec *)(room + sums)};
        if (q.planes == 2) {
            reduce_hermitian(&shared, matrix_of(&args->matrix, task));
        } else if (members > 1) {
            load_strips(&q, matrix_of(&args->matrix, task));
            isvd_run_team(reduce_in_team, &shared, members);
        } else {
            reduce(&q, matrix_of(&args->matrix, task));
        }
        bound_reduction(&q, 1);
    }
    isvd_free(q.work);
    isvd_free(room);
    return status;
}

typedef enum {
    FIND_VALUES,
    START_VECTORS,
    FINISH_VECTORS,
    TRANSFORM_VECTORS
} Stage;

static int run_stage(Stage stage, const Job *job, Index begin, Index end) {
    const EighArguments *args = &job->eigh;
    GO_NARROWER_IF(is_short(&args->matrix));
    Reduction q = allocate_reduction_for(&args->matrix, 0);
    if (!q.work) {
        return OUT_OF_MEMORY;
    }
    int status = 0;
    for (Index task = begin; task < end; task++) {
        Index index = task / job->parts;
        Index part = task % job->parts;
        View vectors = columns_of(matrix_of(&args->vectors, index), 0, q.side);
        place_reduction(&q, matrix_of(&args->kept, index).data);
        bound_reduction(&q, 0);
        if (stage == FIND_VALUES) {
            bisect_groups(&q, matrix_of(&args->values, index), (Index)args->known, part,
                          job->parts);
        } else if (stage == START_VECTORS) {
            randomize_groups(vectors, part, job->parts);
            iterate_groups(&q, vectors, part, job->parts);
        } else if (stage == FINISH_VECTORS) {
            status |= converge(&q, vectors);
        } else {
            transform_groups(&q, vectors, part, job->parts);
        }
    }
    isvd_free(q.work);
    return status;
}

static int find_values(const Job *job, Index begin, Index end) {
    return run_stage(FIND_VALUES, job, begin, end);
}

static int start_vectors(const Job *job, Index begin, Index end) {
    return run_stage(START_VECTORS, job, begin, end);
}

/* Each vector is made orthogonal to all before it, so this job has one part. */
static int finish_vectors(const Job *job, Index begin, Index end) {
    return run_stage(FINISH_VECTORS, job, begin, end);
}

static int transform_vectors(const Job *job, Index begin, Index end) {
    return run_stage(TRANSFORM_VECTORS, job, begin, end);
}
