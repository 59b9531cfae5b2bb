// The merge loop. One thread block owns one model and does many merges per launch. All that it
// needs to go on is in global memory, so a launch may end after any merge, or within a long one.

// The states that the merged row is connected to, while it is made.
struct Joined {
    Slice<int> neighbours;
    Slice<Score> scores;
    Slice<double> changes;  // in the evidence, from joining two columns in the neighbour's row
};

// By a team: the best pair that a group of 32 rows holds.
template <class Layout>
__device__ inline Pair best_in_group(const Layout& model, int group) {
    Pair best = no_pair();
    if (group != NO_ITEM) {
        const int first_row = group * WARP + QUAD * member_index();
        const Quad<u64> keys = quad_at(&model.best[first_row]);
        for (int k = 0; k < QUAD; ++k) {
            const Pair pair = pair_of(first_row + k, first_row + k < model.n ? keys.at[k] : NO_PAIR);
            if (pair.beats(best)) best = pair;
        }
    }
    return best_over<TEAM>(best);
}

// By the whole thread block, a lane to a group of 32 rows: the model's best pair. A group is searched
// again only if a row in it has changed.
template <class Layout>
__device__ inline Pair choose_pair(const Layout& model, Workspace<typename Layout::Count>& shared) {
    const int n_groups = chunks_in(model.n);
    Pair mine = no_pair();
    for (int first = 0; first + warp_index() < n_groups; first += blockDim.x) {
        const int group = first + interleaved_index();
        const GroupBest stored = group < n_groups ? model.group_bests[group] : GroupBest{NO_PAIR, ~0u, 0};
        const Pair known = {stored.score_and_first, stored.second};
        const Pair pair = by_teams(stored.is_stale ? group : NO_ITEM, 1, known,
                                   [&](int stale, int) { return best_in_group(model, stale); });
        if (stored.is_stale) model.group_bests[group] = GroupBest{pair.score_and_first, pair.second, 0};
        if (pair.beats(mine)) mine = pair;
    }
    mine = best_over<WARP>(mine);
    if (lane_index() == 0) shared.candidates[warp_index()] = mine;
    __syncthreads();  // every warp has named its candidate
    const int lane = lane_index();
    return best_over<WARP>(lane < warp_count() ? shared.candidates[lane] : no_pair());
}

// By one warp, which keeps the order of the list, and so every sum, the same from run to run:
// add the two rows into the spread row, list its neighbours, and describe it in `shared`.
template <class Layout>
__device__ inline void join_rows(const Layout& model, int stays, int goes,
                                 const Joined& joined, int most_pairs,
                                 Workspace<typename Layout::Count>& shared) {
    typedef typename Layout::Count Count;
    // Stands for a 0 in a column that is listed. No count is that large: the two states' own link
    // has at least 1 of a total below 2^32.
    const Count LISTED_ZERO = (Count)-1;
    const int lane = lane_index();
    Count* row = shared.subject.row;
    const Count u = model.weights[stays], v = model.weights[goes];
    if (lane < 4) shared.corner[lane / 2][lane % 2] = 0;
    RunningCount listed;
    double change = 0;
#pragma unroll 1
    for (int side = 0; side < 2; ++side) {
        __syncwarp();  // the corner is blank; the first row is in before the second is added
        for (Chunk chunk = model.first(side ? goes : stays); chunk.remaining > 0;) {
            const Chunk ahead = model.next(chunk);
            int fresh = -1;
            if (lane < chunk.remaining && model.linked(chunk.slot(lane))) {
                const int column = model.column(chunk, lane);
                const Count count = model.counts[chunk.slot(lane)];
                if (column == stays || column == goes) {
                    shared.corner[side][column == goes] = count;
                } else {
                    Count before = row[column];
                    if (before == 0) fresh = column;
                    if (before == LISTED_ZERO) before = 0;
                    if (side == 1) change += g(before, count, model.f_table);
                    row[column] = before + count == 0 ? LISTED_ZERO : before + count;
                }
            }
            const int place = listed.add(fresh >= 0);
            if (fresh >= 0) joined.neighbours[place] = fresh;
            chunk = ahead;
        }
    }
    __syncwarp();  // the row, the list and the corner are complete

    ExactSum<Count> outside = {};
    for (int k = lane; k < listed.total; k += WARP) {
        Count& count = row[joined.neighbours[k]];
        if (count == LISTED_ZERO) count = 0;
        outside.add(count, u + v);
    }
    outside = outside.template over<WARP>();
    const Count to_stays = shared.corner[0][0] + shared.corner[1][0];
    const Count to_goes = shared.corner[0][1] + shared.corner[1][1];
    if (lane < 4) {  // the corner's three additions, and the weights
        const Count a = lane < 2 ? shared.corner[0][lane] : lane == 2 ? to_stays : u;
        const Count b = lane < 2 ? shared.corner[1][lane] : lane == 2 ? to_goes : v;
        change += (lane == 3 ? -2.0 : 1.0) * g(a, b, model.f_table);
    }
    change = sum_over<WARP>(change);
    if (lane == 0) {
        shared.describe(stays, goes, to_stays + to_goes, u + v, outside, listed.total, most_pairs);
        shared.evidence_change = change;
    }
}

// By the whole thread block, a lane to a pair: score the merged row against this step's neighbours,
// and join the two columns in each one's row, which no other warp touches.
template <class Layout>
__device__ inline void rescore(const Layout& model, const Joined& joined,
                               Workspace<typename Layout::Count>& shared) {
    typedef typename Layout::Count Count;
    const Subject<Count>& subject = shared.subject;
    int chunks_read = 0;
    for (int first = shared.first_pair; first + warp_index() < shared.end_pair; first += blockDim.x) {
        const int k = first + interleaved_index();
        const int other = k < shared.end_pair ? joined.neighbours[k] : NO_ITEM;
        const int partner = other == NO_ITEM ? -1 : partner_of(model.best[other]);
        const bool lost_best = partner == subject.stays || partner == subject.goes;
        const auto update = [&](const Crossing<Count>& at) {
            model.join_columns(other, at, subject.stays);
            joined.changes[k] = g(at.count[0], at.count[1], model.f_table);
        };
        const Score score = score_pairs(model, subject, other, all_marks(), update);
        if (other != NO_ITEM) joined.scores[k] = score;
        const int chunks = chunks_in(first_or_none(model, other).remaining);
        chunks_read += chunks;
        const u64 key = by_teams(lost_best ? other : NO_ITEM, chunks, NO_PAIR,
                                 [&](int row, int) { return best_in_row(model, row); });
        if (lost_best) model.set_best(other, key);
    }
    chunks_read = sum_over<WARP>(chunks_read);
    if (lane_index() == 0) shared.chunks_read[warp_index()] = chunks_read;
}

// By one warp: store the merged row with its scores, and blank the spread row for the next merge.
template <class Layout>
__device__ inline void store_row(const Layout& model, const Joined& joined,
                                 const Workspace<typename Layout::Count>& shared) {
    const int lane = lane_index(), stays = shared.subject.stays, n_listed = shared.n_neighbours;
    auto* row = shared.subject.row;
    if (lane == 0) model.join_rows(stays, shared.subject.goes, n_listed + 1);
    __syncwarp();  // the row has its new extent
    u64 key = NO_PAIR;
    for (Chunk chunk = model.first(stays); chunk.offset <= n_listed;) {
        const Chunk ahead = model.next(chunk);
        const int k = chunk.offset + lane;
        if (k < n_listed) {
            const int column = joined.neighbours[k];
            const Score score = joined.scores[k];
            model.put(model.place(stays, chunk, column), column, row[column], score);
            key = lower(key, row_key(score, column));
            row[column] = 0;
        } else if (k == n_listed) {
            model.put(model.place(stays, chunk, stays), stays, shared.subject.within, NOT_MINE);
        }
        chunk = ahead;
    }
    key = min_over<WARP>(key);
    if (lane == 0) model.weights[stays] = shared.subject.weight;
    if (lane < 2) model.set_best(lane == 0 ? stays : shared.subject.goes, lane == 0 ? key : NO_PAIR);
}

// By one warp, so that the sum has the same bits whatever the size of the thread block.
template <class Layout>
__device__ inline void store_evidence(const Layout& model, const Joined& joined,
                                      const Workspace<typename Layout::Count>& shared, int merge) {
    double change = lane_index() == 0 ? shared.evidence_change : 0.0;
    for (int k = lane_index(); k < shared.n_neighbours; k += WARP) change += joined.changes[k];
    change = sum_over<WARP>(change);
    if (lane_index() == 0) model.evidence[merge + 1] = model.evidence[merge] + change;
}

// What a merge costs besides its pairs, in chunks.
constexpr int MERGE_WORK = 32;

// Merge until the model is finished, or about `budget` chunks have been read. Until a merge's last
// step stores its row, the two rows and their pair are untouched, so each step chooses that pair.
template <class Layout>
__global__ void __maxnreg__(REGISTERS<Layout>)
    merge_states(BATCH_PARAMETERS(typename Layout::Count), typename Layout::Count* spare_rows,
                 int* neighbours, Score* new_scores, double* changes, int* pairs,
                 float* pair_scores, int row_is_shared, double max_score, int budget,
                 int most_pairs) {
    typedef typename Layout::Count Count;
    const Layout model(blockIdx.x, BATCH_ARGUMENTS);
    ModelRow& table_row = *model.table_row;
    if (table_row.status != RUNNING) return;
    const unsigned base = model.first_state;
    int n_merges = (int)table_row.n_merges, status = RUNNING;
    // The barrier in here also keeps thread 0 from updating `table_row` before all have read it.
    Workspace<Count>& shared =
        open_workspace(model.n, row_is_shared, spare_rows, base, (int)table_row.n_scored);
    const Joined joined = {{neighbours, base}, {new_scores, base}, {changes, base}};

    // Every condition below has the same value in all threads, so all reach the same barriers.
    int work = 0;
    while (work < budget) {
        const Pair pair = choose_pair(model, shared);
        if (n_merges == table_row.max_merges || !pair.exists()) status = FINISHED;
        else if (pair.score() >= max_score) status = AT_THRESHOLD;
        if (status != RUNNING) break;

        if (threadIdx.x == 0) {
            const i64 merge = base + n_merges;
            pairs[2 * merge] = pair.first();
            pairs[2 * merge + 1] = (int)pair.second;
            pair_scores[merge] = pair.score();
        }
        if (warp_index() == 0) join_rows(model, pair.first(), (int)pair.second, joined, most_pairs, shared);
        __syncthreads();  // the merged row is ready for all warps
        rescore(model, joined, shared);
        __syncthreads();  // the step's scores are in, and no warp still reads it

        if (shared.next_pair() == 0) {
            if (warp_index() == 0) store_row(model, joined, shared);
            if (warp_index() == warp_count() - 1) store_evidence(model, joined, shared, n_merges);
            ++n_merges;
        } else {
            for (int k = threadIdx.x; k < shared.n_neighbours; k += blockDim.x)
                shared.subject.row[joined.neighbours[k]] = 0;
        }
        work += MERGE_WORK + shared.chunks_of_step();
        __syncthreads();  // every row's best pair is up to date for the next choice
    }
    if (threadIdx.x == 0) {
        table_row.n_merges = n_merges;
        table_row.status = status;
        table_row.work += work;
        table_row.n_scored = shared.next_pair();
    }
}
