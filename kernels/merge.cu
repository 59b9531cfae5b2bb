// The merge loop. One block owns one model and does many merges per launch. All that it needs to
// go on is in global memory, so a launch may end after any merge.

// The merged row while it is made.
template <class Count>
struct Joined {
    Count* row;             // by column; zeros between merges
    unsigned char* listed;  // by column; zeros between merges
    int* neighbours;
    Score* scores;  // in the order of `neighbours`
};

// By the whole block: the model's best pair. A thread looks after whole groups of 32 rows, and
// searches one again only if a row in it has changed.
template <class Layout>
__device__ inline Pair choose_pair(const Layout& model, Workspace<typename Layout::Count>& shared) {
    Pair mine = no_pair();
    for (int group = threadIdx.x; group * WARP < model.n; group += blockDim.x) {
        int leader = model.leaders[group];
        if (leader < 0) {
            leader = group * WARP;
            Pair leading = no_pair();
            for (int row = group * WARP; row < (group + 1) * WARP && row < model.n; ++row) {
                const Pair pair = pair_of(row, model.best[row]);
                if (pair.beats(leading)) {
                    leading = pair;
                    leader = row;
                }
            }
            model.leaders[group] = leader;
        }
        const Pair pair = pair_of(leader, model.best[leader]);
        if (pair.beats(mine)) mine = pair;
    }
    mine = warp_best(mine);
    if (lane_index() == 0) shared.candidates[warp_index()] = mine;
    __syncthreads();  // every warp has named its candidate
    for (int warp = 0; warp < warp_count(); ++warp)
        if (shared.candidates[warp].beats(mine)) mine = shared.candidates[warp];
    return mine;
}

// By one warp, which keeps the order of the list, and so every sum, the same from run to run:
// add the two rows into `joined` and describe the result in shared.subject. Returns the change in
// evidence, but for the part that lies in other rows.
template <class Layout>
__device__ inline double join_rows(const Layout& model, int stays, int goes,
                                   const Joined<typename Layout::Count>& joined,
                                   Workspace<typename Layout::Count>& shared) {
    typedef typename Layout::Count Count;
    const int lane = lane_index();
    const double* table = model.f_table;
    if (lane < 4) shared.corner[lane / 2][lane % 2] = 0;
    int n_listed = 0;
    double change = 0;
    for (int side = 0; side < 2; ++side) {
        __syncwarp();  // the corner is blank; the first row is in before the second is added
        for (Span span = model.first(side ? goes : stays); span.remaining > 0; span = model.next(span)) {
            int fresh = -1;
            if (lane < span.remaining && model.linked(span.slot + lane)) {
                const int column = model.column(span, lane);
                const Count count = model.counts[span.slot + lane];
                if (column == stays || column == goes) {
                    shared.corner[side][column == goes] = count;
                } else {
                    if (!joined.listed[column]) fresh = column;
                    joined.listed[column] = 1;
                    change += g(joined.row[column], count, table);
                    joined.row[column] += count;
                }
            }
            const unsigned newcomers = __ballot_sync(ALL_LANES, fresh >= 0);
            if (fresh >= 0) joined.neighbours[n_listed + __popc(newcomers & ((1u << lane) - 1))] = fresh;
            n_listed += __popc(newcomers);
        }
    }
    __syncwarp();  // the row, the list and the corner are complete

    const double u = model.weights[stays], v = model.weights[goes];
    Tally outside = {0, 0};
    for (int k = lane; k < n_listed; k += WARP) outside.add(joined.row[joined.neighbours[k]], u + v);
    outside = outside.over_warp();
    const Count to_stays = shared.corner[0][0] + shared.corner[1][0];
    const Count to_goes = shared.corner[0][1] + shared.corner[1][1];
    if (lane == 0) {
        shared.subject = Subject<Count>{joined.row, stays, goes, to_stays + to_goes, u + v, outside};
        shared.n_neighbours = n_listed;
    }
    if (lane < 4) {  // the corner's three additions, and the weights
        const Count a = lane < 2 ? shared.corner[0][lane] : lane == 2 ? to_stays : (Count)u;
        const Count b = lane < 2 ? shared.corner[1][lane] : lane == 2 ? to_goes : (Count)v;
        change += (lane == 3 ? -2 : 1) * g(a, b, table);
    }
    return warp_sum(change);
}

// By the whole block, a warp to a pair: score the merged row against every state connected to
// it, and join the two columns in that state's row, which no other warp touches.
template <class Layout>
__device__ inline void rescore(const Layout& model, const Joined<typename Layout::Count>& joined,
                               Workspace<typename Layout::Count>& shared) {
    const auto& subject = shared.subject;
    auto& at = shared.crossings[warp_index()];
    double change = 0;
    i64 spans_read = 0;
    for (int k = warp_index(); k < shared.n_neighbours; k += warp_count()) {
        const int other = joined.neighbours[k];
        const int partner = partner_of(model.best[other]);
        spans_read += 1 + model.first(other).remaining / WARP;
        const Score score = score_pair(model, subject, other, at);
        __syncwarp();  // no lane still reads the row or its length
        if (lane_index() == 0) {
            joined.scores[k] = score;
            change += g(at.count[0], at.count[1], model.f_table);
            model.join_columns(other, at, subject.stays);
        }
        if (partner == subject.stays || partner == subject.goes) {  // its best pair is gone
            __syncwarp();  // the row is mended before it is searched
            const u64 key = best_in_row(model, other);
            if (lane_index() == 0) model.set_best(other, key);
        }
    }
    if (lane_index() == 0) {
        shared.evidence_changes[warp_index()] = change;
        shared.spans_read[warp_index()] = spans_read;
    }
}

// By one warp: store the merged row with its scores, and blank `joined` for the next merge.
template <class Layout>
__device__ inline void store_row(const Layout& model, const Joined<typename Layout::Count>& joined,
                                 const Workspace<typename Layout::Count>& shared) {
    const int lane = lane_index(), stays = shared.subject.stays, n_listed = shared.n_neighbours;
    if (lane == 0) model.join_rows(stays, shared.subject.goes, n_listed + 1);
    __syncwarp();  // the row has its new extent
    u64 key = NO_PAIR;
    for (Span span = model.first(stays); span.offset <= n_listed; span = model.next(span)) {
        const int k = span.offset + lane;
        if (k < n_listed) {
            const int column = joined.neighbours[k];
            model.put(model.place(stays, span, column), column, joined.row[column], joined.scores[k]);
            key = lower(key, row_key(joined.scores[k], column));
            joined.row[column] = 0;
            joined.listed[column] = 0;
        } else if (k == n_listed) {
            model.put(model.place(stays, span, stays), stays, shared.subject.within, NOT_MINE);
        }
    }
    key = warp_min(key);
    if (lane == 0) {
        model.weights[stays] = shared.subject.weight;
        model.set_best(stays, key);
        model.set_best(shared.subject.goes, NO_PAIR);
    }
}

// Merge until the model is finished, or about `budget` spans have been read.
template <class Layout>
__global__ void __launch_bounds__(MAX_THREADS, 1)
    merge_states(BATCH_PARAMETERS(typename Layout::Count), typename Layout::Count* spare_rows,
                 unsigned char* listed, int* neighbours, Score* new_scores, int* pairs,
                 float* pair_scores, int row_is_shared, double max_score, i64 budget) {
    typedef typename Layout::Count Count;
    const Layout model(blockIdx.x, BATCH_ARGUMENTS);
    Entry& entry = *model.entry;
    if (entry.status != RUNNING) return;
    const i64 base = entry.first_state;
    int n_merges = (int)entry.n_merges, status = RUNNING;
    Workspace<Count>& shared = workspace<Count>();
    // The barrier in blank_row also keeps thread 0 from updating `entry` before all have read it.
    Count* row = blank_row(model.n, row_is_shared, spare_rows + (row_is_shared ? 0 : base));
    const Joined<Count> joined = {row, listed + base, neighbours + base, new_scores + base};

    // Every condition below has the same value in all threads, so all reach the same barriers.
    while (budget > 0) {
        const Pair pair = choose_pair(model, shared);
        if (n_merges == entry.max_merges || !pair.exists()) status = FINISHED;
        else if (pair.score() >= max_score) status = AT_THRESHOLD;
        if (status != RUNNING) break;

        double change = 0;
        if (warp_index() == 0) change = join_rows(model, pair.first(), (int)pair.second, joined, shared);
        __syncthreads();  // the merged row is ready for all warps
        rescore(model, joined, shared);
        __syncthreads();  // all its scores are in, and no warp still reads it

        budget -= 1 + model.n / (WARP * WARP);
        for (int warp = 0; warp < warp_count(); ++warp) {
            budget -= shared.spans_read[warp];
            change += shared.evidence_changes[warp];
        }
        if (warp_index() == 0) store_row(model, joined, shared);
        if (threadIdx.x == 0) {
            pairs[2 * (base + n_merges)] = pair.first();
            pairs[2 * (base + n_merges) + 1] = (int)pair.second;
            pair_scores[base + n_merges] = pair.score();
            model.evidence[n_merges + 1] = model.evidence[n_merges] + change;
        }
        ++n_merges;
        __syncthreads();  // every row's best pair is up to date for the next choice
    }
    if (threadIdx.x == 0) {
        entry.n_merges = n_merges;
        entry.status = status;
    }
}
