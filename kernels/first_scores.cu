// From uploaded sparse rows to a scored model. blockIdx.y is the model, and the thread blocks along x
// share its rows, so that even one model fills the device.
//
// The upload is CSR over the batch's states, with a stored 0 where a link runs only inward.

// One warp to a model: find each row's place.
template <class Layout>
__global__ void allot_rows(BATCH_PARAMETERS(typename Layout::Count), const i64* starts) {
    const Layout model(blockIdx.x, BATCH_ARGUMENTS);
    model.allot(starts + model.first_state);
}

// A warp to a row: lay it out, and leave its terms of the evidence in evidence[row].
template <class Layout>
__global__ void __launch_bounds__(MAX_THREADS, 1)
    place_rows(BATCH_PARAMETERS(typename Layout::Count), const i64* starts, const int* targets,
               const typename Layout::Count* amounts) {
    typedef typename Layout::Count Count;
    const Layout model(blockIdx.y, BATCH_ARGUMENTS);
    starts += model.first_state;
    const int warps_in_grid = gridDim.x * warp_count();
    for (int row = blockIdx.x * warp_count() + warp_index(); row < model.n; row += warps_in_grid) {
        const i64 start = starts[row];
        const int length = (int)(starts[row + 1] - start);
        model.open_row(row);
        __syncwarp();  // the blanks are written before other lanes overwrite them
        // The largest count is kept apart: its f may all but cancel against the weight's.
        Count largest = 0, rest = 0;
        double terms = 0;
        for (int k = lane_index(); k < length; k += WARP) {
            const int column = targets[start + k];
            const Count count = amounts[start + k], smaller = lower(count, largest);
            model.put(model.first_place(row, k, column), column, count, NOT_MINE);
            if (count > largest) largest = count;
            rest += smaller;
            terms += f(smaller, f_table);
        }
        const double peak = -min_over<WARP>(-(double)largest);
        const unsigned at_peak = __ballot_sync(ALL_LANES, largest == peak);
        if (largest == peak && count_below(at_peak) == 0) largest = 0;
        rest = sum_over<WARP>(rest + largest);
        terms = sum_over<WARP>(terms + f(largest, f_table));
        if (lane_index() == 0) {
            model.weights[row] = (Count)peak + rest;
            model.evidence[row] = terms - f(rest, f_table) - g((Count)peak, rest, f_table);
        }
    }
}

// One warp to a model: add up the rows' terms to the evidence of the microstates.
template <class Layout>
__global__ void first_evidence(BATCH_PARAMETERS(typename Layout::Count)) {
    const Layout model(blockIdx.x, BATCH_ARGUMENTS);
    double sum = 0;
    for (int row = lane_index(); row < model.n; row += WARP) sum += model.evidence[row];
    sum = sum_over<WARP>(sum);
    if (lane_index() == 0) model.evidence[0] = sum;  // which only this lane has read
}

// By one warp: spread a row out by column, and describe it in `shared`.
template <class Count>
__device__ inline void spread_row(int row, Count weight, const int* targets, const Count* amounts,
                                  int length, int most_pairs, Workspace<Count>& shared) {
    Count* spread = shared.subject.row;
    Count within = 0;
    ExactSum<Count> outside = {};
    for (int k = lane_index(); k < length; k += WARP) {
        const int column = targets[k];
        const Count count = amounts[k];
        if (column == row) {
            within = count;
        } else {
            outside.add(count, weight);
            spread[column] = count;
        }
    }
    within = sum_over<WARP>(within);
    outside = outside.template over<WARP>();
    if (lane_index() == 0) shared.describe(row, -1, within, weight, outside, length, most_pairs);
}

// By the whole thread block, a lane to a pair: score the spread row against the higher ones of this
// step's neighbours, and leave each warp's best pair and its work in `shared`.
template <class Layout>
__device__ inline void score_upward(const Layout& model, Slice<const i64> starts, const int* targets,
                                    Workspace<typename Layout::Count>& shared) {
    typedef typename Layout::Count Count;
    const int& row = shared.subject.stays;
    u64& key = shared.row_keys[warp_index()];
    if (lane_index() == 0) {
        key = NO_PAIR;
        shared.chunks_read[warp_index()] = 0;
    }
    for (int first = shared.first_pair; first + warp_index() < shared.end_pair; first += blockDim.x) {
        const int k = first + interleaved_index();
        int other = k < shared.end_pair ? targets[starts[row] + k] : NO_ITEM;
        if (other <= row) other = NO_ITEM;
        const auto leave_alone = [](const Crossing<Count>&) {};
        const Score score = score_pairs(model, shared.subject, other, all_marks(), leave_alone);
        if (other != NO_ITEM) model.scores[model.first_place(row, k, other)] = score;
        const u64 lowest = min_over<WARP>(other == NO_ITEM ? NO_PAIR : row_key(score, other));
        const int chunks = sum_over<WARP>(chunks_in(first_or_none(model, other).remaining));
        if (lane_index() == 0) {
            key = lower(key, lowest);
            shared.chunks_read[warp_index()] += chunks;
        }
    }
}

// How far a thread block of `first_scores` has come. It starts as zeros.
struct Bookmark {
    int n_rows, n_scored;  // whole rows, and then pairs of the next
};

// A thread block to a row: score rows against their higher neighbours, until about `budget` chunks
// have been read. Each writes only its own row's scores and reads no other row's, so they need no
// order. Without shared memory for it, each spreads its row in its own slice of `spare_rows`.
template <class Layout>
__global__ void __maxnreg__(REGISTERS<Layout>)
    first_scores(BATCH_PARAMETERS(typename Layout::Count), const i64* all_starts,
                 const int* targets, const typename Layout::Count* amounts,
                 typename Layout::Count* spare_rows, int* bookmarks, int row_is_shared, int budget,
                 int most_pairs) {
    typedef typename Layout::Count Count;
    const Layout model(blockIdx.y, BATCH_ARGUMENTS);
    const Slice<const i64> starts = {all_starts, model.first_state};
    const i64 own_start = (i64)model.first_state * gridDim.x + (i64)blockIdx.x * (model.n + 1);
    const auto bookmark = [&]() -> Bookmark& {
        return reinterpret_cast<Bookmark*>(bookmarks)[blockIdx.y * gridDim.x + blockIdx.x];
    };
    Workspace<Count>& shared =
        open_workspace(model.n, row_is_shared, spare_rows, own_start, bookmark().n_scored);
    if (threadIdx.x == 0) {
        shared.next_row = blockIdx.x + bookmark().n_rows * gridDim.x;
        shared.chunks_left = budget;
    }
    __syncthreads();  // all know where to start, and have read the bookmark

    while (shared.next_row < model.n && shared.chunks_left > 0) {
        if (warp_index() == 0) {
            const int row = shared.next_row;
            const i64 start = starts[row];
            const int length = (int)(starts[row + 1] - start);
            spread_row(row, model.weights[row], targets + start, amounts + start, length, most_pairs, shared);
        }
        __syncthreads();  // the row is spread
        score_upward(model, starts, targets, shared);
        __syncthreads();  // every warp has named its best pair, and none still reads the spread row

        if (warp_index() == 0) {
            const int lane = lane_index(), row = shared.subject.stays;
            const u64 key = min_over<WARP>(lane < warp_count() ? shared.row_keys[lane] : NO_PAIR);
            if (lane == 0) model.set_best(row, shared.first_pair ? lower(key, model.best[row]) : key);
            for (i64 link = starts[row] + lane; link < starts[row + 1]; link += WARP)
                shared.subject.row[targets[link]] = 0;
        }
        if (threadIdx.x == 0) {
            shared.chunks_left -= chunks_in(shared.n_neighbours) + shared.chunks_of_step();
            if (shared.next_pair() == 0) shared.next_row += gridDim.x;
        }
        __syncthreads();  // the row is blank, and all see whether to go on
    }
    if (threadIdx.x == 0) bookmark() = Bookmark{(int)(shared.next_row / gridDim.x), shared.next_pair()};
}
