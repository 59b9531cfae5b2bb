// The merge loop. One block owns one model and does many merges per launch. All that it needs to
// go on is in global memory, so a launch may end after any merge, or within a long one.

// The states that the merged row is connected to, while it is made.
struct Joined {
    Part<int> neighbours;
    Part<Score> scores;
    Part<double> changes;  // in the evidence, from joining two columns in the neighbour's row
};

// By a team: the best pair that a group of 32 rows holds.
template <class Layout>
__device__ inline Pair best_in_group(const Layout& model, int group) {
    Pair best = no_pair();
    if (group != NO_JOB) {
        const int first_row = group * WARP + QUAD * member_index();
        const Quad<u64> keys = quad_at(&model.best[first_row]);
        for (int k = 0; k < QUAD; ++k) {
            const Pair pair = pair_of(first_row + k, first_row + k < model.n ? keys.at[k] : NO_PAIR);
            if (pair.beats(best)) best = pair;
        }
    }
    return best_over<TEAM>(best);
}

// By the whole block, a lane to a group of 32 rows: the model's best pair. A group is searched
// again only if a row in it has changed.
template <class Layout>
__device__ inline Pair choose_pair(const Layout& model, Workspace<typename Layout::Count>& shared) {
    const int n_groups = spans_in(model.n);
    Pair mine = no_pair();
    for (int dealt = 0; dealt + warp_index() < n_groups; dealt += blockDim.x) {
        const int group = dealt + dealt_index();
        const Leader leader = group < n_groups ? model.leaders[group] : Leader{NO_PAIR, ~0u, 0};
        const Pair known = {leader.score_and_first, leader.second};
        const Pair pair = by_teams(leader.is_stale ? group : NO_JOB, 1, known,
                                   [&](int stale, int) { return best_in_group(model, stale); });
        if (leader.is_stale) model.leaders[group] = Leader{pair.score_and_first, pair.second, 0};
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
    int n_listed = 0;
    double change = 0;
#pragma unroll 1
    for (int side = 0; side < 2; ++side) {
        __syncwarp();  // the corner is blank; the first row is in before the second is added
        for (Span span = model.first(side ? goes : stays); span.remaining > 0;) {
            const Span ahead = model.next(span);
            int fresh = -1;
            if (lane < span.remaining && model.linked(span.slot(lane))) {
                const int column = model.column(span, lane);
                const Count count = model.counts[span.slot(lane)];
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
            const unsigned newcomers = __ballot_sync(ALL_LANES, fresh >= 0);
            if (fresh >= 0) joined.neighbours[n_listed + count_below(newcomers)] = fresh;
            n_listed += __popc(newcomers);
            span = ahead;
        }
    }
    __syncwarp();  // the row, the list and the corner are complete

    Tally<Count> outside = {};
    for (int k = lane; k < n_listed; k += WARP) {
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
    change = warp_sum(change);
    if (lane == 0) {
        shared.describe(stays, goes, to_stays + to_goes, u + v, outside, n_listed, most_pairs);
        shared.evidence_change = change;
    }
}

// By the whole block, a lane to a pair: score the merged row against this step's neighbours,
// and join the two columns in each one's row, which no other warp touches.
template <class Layout>
__device__ inline void rescore(const Layout& model, const Joined& joined,
                               Workspace<typename Layout::Count>& shared) {
    typedef typename Layout::Count Count;
    const Subject<Count>& subject = shared.subject;
    int spans_read = 0;
    for (int dealt = shared.first_pair; dealt + warp_index() < shared.end_pair; dealt += blockDim.x) {
        const int k = dealt + dealt_index();
        const int other = k < shared.end_pair ? joined.neighbours[k] : NO_JOB;
        const int partner = other == NO_JOB ? -1 : partner_of(model.best[other]);
        const bool lost_best = partner == subject.stays || partner == subject.goes;
        const auto mend = [&](const Crossing<Count>& at) {
            model.join_columns(other, at, subject.stays);
            joined.changes[k] = g(at.count[0], at.count[1], model.f_table);
        };
        const Score score = score_pairs(model, subject, other, all_marks(), mend);
        if (other != NO_JOB) joined.scores[k] = score;
        const int spans = spans_in(first_or_none(model, other).remaining);
        spans_read += spans;
        const u64 key = by_teams(lost_best ? other : NO_JOB, spans, NO_PAIR,
                                 [&](int row, int) { return best_in_row(model, row); });
        if (lost_best) model.set_best(other, key);
    }
    spans_read = sum_over<WARP>(spans_read);
    if (lane_index() == 0) shared.spans_read[warp_index()] = spans_read;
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
    for (Span span = model.first(stays); span.offset <= n_listed;) {
        const Span ahead = model.next(span);
        const int k = span.offset + lane;
        if (k < n_listed) {
            const int column = joined.neighbours[k];
            const Score score = joined.scores[k];
            model.put(model.place(stays, span, column), column, row[column], score);
            key = lower(key, row_key(score, column));
            row[column] = 0;
        } else if (k == n_listed) {
            model.put(model.place(stays, span, stays), stays, shared.subject.within, NOT_MINE);
        }
        span = ahead;
    }
    key = min_over<WARP>(key);
    if (lane == 0) model.weights[stays] = shared.subject.weight;
    if (lane < 2) model.set_best(lane == 0 ? stays : shared.subject.goes, lane == 0 ? key : NO_PAIR);
}

// By one warp, so that the sum has the same bits whatever the size of the block.
template <class Layout>
__device__ inline void store_evidence(const Layout& model, const Joined& joined,
                                      const Workspace<typename Layout::Count>& shared, int merge) {
    double change = lane_index() == 0 ? shared.evidence_change : 0.0;
    for (int k = lane_index(); k < shared.n_neighbours; k += WARP) change += joined.changes[k];
    change = warp_sum(change);
    if (lane_index() == 0) model.evidence[merge + 1] = model.evidence[merge] + change;
}

// What a merge costs besides its pairs, in spans.
constexpr int MERGE_WORK = 32;

// Merge until the model is finished, or about `budget` spans have been read. Until a merge's last
// step stores its row, the two rows and their pair are untouched, so each step chooses that pair.
template <class Layout>
__global__ void __maxnreg__(REGISTERS<Layout>)
    merge_states(BATCH_PARAMETERS(typename Layout::Count), typename Layout::Count* spare_rows,
                 int* neighbours, Score* new_scores, double* changes, int* pairs,
                 float* pair_scores, int row_is_shared, double max_score, int budget,
                 int most_pairs) {
    typedef typename Layout::Count Count;
    const Layout model(blockIdx.x, BATCH_ARGUMENTS);
    Entry& entry = *model.entry;
    if (entry.status != RUNNING) return;
    const unsigned base = model.first_state;
    int n_merges = (int)entry.n_merges, status = RUNNING;
    // The barrier in here also keeps thread 0 from updating `entry` before all have read it.
    Workspace<Count>& shared = open_workspace(model.n, row_is_shared, spare_rows, base, (int)entry.n_scored);
    const Joined joined = {{neighbours, base}, {new_scores, base}, {changes, base}};

    // Every condition below has the same value in all threads, so all reach the same barriers.
    int work = 0;
    while (work < budget) {
        const Pair pair = choose_pair(model, shared);
        if (n_merges == entry.max_merges || !pair.exists()) status = FINISHED;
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
        work += MERGE_WORK + shared.spans_of_step();
        __syncthreads();  // every row's best pair is up to date for the next choice
    }
    if (threadIdx.x == 0) {
        entry.n_merges = n_merges;
        entry.status = status;
        entry.work += work;
        entry.n_scored = shared.next_pair();
    }
}
