// From uploaded sparse rows to a scored model. blockIdx.y is the model, and the blocks along x
// share its rows, so that even one model fills the device.
//
// The upload is CSR over the batch's states, with a stored 0 where a link runs only inward.

// A warp to a row: lay it out, and leave its terms of the evidence in evidence[row].
template <class Layout>
__global__ void __launch_bounds__(MAX_THREADS, 1)
    place_rows(BATCH_PARAMETERS(typename Layout::Count), const i64* starts, const int* targets,
               const typename Layout::Count* amounts) {
    const Layout model(blockIdx.y, BATCH_ARGUMENTS);
    starts += model.entry->first_state;
    const int warps_in_grid = gridDim.x * warp_count();
    for (int row = blockIdx.x * warp_count() + warp_index(); row < model.n; row += warps_in_grid) {
        const i64 start = starts[row];
        const int length = (int)(starts[row + 1] - start);
        model.open_row(row);
        __syncwarp();  // the blanks are written before other lanes overwrite them
        double weight = 0, terms = 0;
        for (int k = lane_index(); k < length; k += WARP) {
            const int column = targets[start + k];
            const auto count = amounts[start + k];
            model.put(model.first_place(row, k, column), column, count, NOT_MINE);
            weight += count;
            terms += f(count, f_table);
        }
        weight = warp_sum(weight);
        terms = warp_sum(terms);
        if (lane_index() == 0) {
            model.weights[row] = weight;
            model.evidence[row] = terms - f(weight, f_table);
        }
    }
}

// One warp to a model: add up the rows' terms to the evidence of the microstates.
template <class Layout>
__global__ void first_evidence(BATCH_PARAMETERS(typename Layout::Count)) {
    const Layout model(blockIdx.x, BATCH_ARGUMENTS);
    double sum = 0;
    for (int row = lane_index(); row < model.n; row += WARP) sum += model.evidence[row];
    sum = warp_sum(sum);
    if (lane_index() == 0) model.evidence[0] = sum;  // which only this lane has read
}

// A block to a row and a warp to a pair: score rows first_row to end_row against their higher
// neighbours. A block writes only its own row's scores and reads no other row's, so blocks need
// no order. Without shared memory for it, each spreads its row in its own part of `spare_rows`.
template <class Layout>
__global__ void __launch_bounds__(MAX_THREADS, 1)
    first_scores(BATCH_PARAMETERS(typename Layout::Count), const i64* starts, const int* targets,
                 const typename Layout::Count* amounts, typename Layout::Count* spare_rows,
                 int row_is_shared, int first_row, int end_row) {
    typedef typename Layout::Count Count;
    const Layout model(blockIdx.y, BATCH_ARGUMENTS);
    Workspace<Count>& shared = workspace<Count>();
    const i64 own_part = model.entry->first_state * gridDim.x + (i64)blockIdx.x * model.n;
    Count* spread = blank_row(model.n, row_is_shared, spare_rows + (row_is_shared ? 0 : own_part));
    starts += model.entry->first_state;

    for (int row = first_row + blockIdx.x; row < end_row && row < model.n; row += gridDim.x) {
        const i64 start = starts[row];
        const int length = (int)(starts[row + 1] - start);
        Subject<Count> subject = {spread, row, -1, 0, model.weights[row], {0, 0}};
        double within = 0;
        // Each warp adds up the row for itself, and the first also spreads it.
        for (int k = lane_index(); k < length; k += WARP) {
            const int column = targets[start + k];
            const Count count = amounts[start + k];
            if (column == row) {
                within = count;
            } else {
                subject.outside.add(count, subject.weight);
                if (warp_index() == 0) spread[column] = count;
            }
        }
        subject.within = (Count)warp_sum(within);
        subject.outside = subject.outside.over_warp();
        __syncthreads();  // the row is spread

        for (int k = warp_index(); k < length; k += warp_count()) {
            const int other = targets[start + k];
            if (other <= row) continue;
            const Score score = score_pair(model, subject, other, shared.crossings[warp_index()]);
            if (lane_index() == 0) model.scores[model.first_place(row, k, other)] = score;
        }
        __syncthreads();  // all scores are written, and no warp still reads the spread row

        if (warp_index() == 0) {
            const u64 key = best_in_row(model, row);
            if (lane_index() == 0) model.set_best(row, key);
            for (int k = lane_index(); k < length; k += WARP) spread[targets[start + k]] = 0;
            __syncwarp();  // cleared before other lanes spread the next row
        }
    }
}
