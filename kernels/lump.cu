// Sums each replicate's counts over groups of its states.

constexpr unsigned char NO_GROUP = 255;

// A warp to a row, from `first` to `end`. `lumped` has n_groups by n_groups zeros for each replicate.
template <class Value>
__global__ void lump_rows(int n, const i64* starts, const int* targets, i64 n_entries,
                          const Value* values, const unsigned char* groups, int n_groups,
                          Value* lumped, int first, int end) {
    values = own_slice(values, n_entries);
    groups = own_slice(groups, n);
    lumped = own_slice(lumped, (i64)n_groups * n_groups);
    for (int row = first + grid_warp(); row < end; row += grid_warps()) {
        const int from = groups[row];
        if (from == NO_GROUP) continue;
        // Most counts stay within their group. A lane sums those, or all would queue for one cell.
        Value staying = 0;
        for (i64 entry = starts[row] + lane_index(); entry < starts[row + 1]; entry += WARP) {
            const int to = groups[targets[entry]];
            if (to == from) staying += values[entry];
            else if (to != NO_GROUP && values[entry]) atomicAdd(&lumped[from * n_groups + to], values[entry]);
        }
        staying = sum_over<WARP>(staying);
        if (lane_index() == 0) atomicAdd(&lumped[from * n_groups + from], staying);
    }
}
