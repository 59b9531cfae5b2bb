// The bootstrap of a count matrix. It gives what `RowSampler.draw` gives.
//
// NumPy draws the large entries on the host, and with them each row's total of small entries. For
// each replicate, `drawn` holds those entries, and then the totals of the rows that have any.

// One warp to a replicate: store its large entries, and give each row its small total and its place
// in the stream of random words, of which two transitions take one. `values` starts as zeros.
template <class Value>
__global__ void place_large(int n, const i64* transitions, int n_large, const int* large_entries,
                          int n_split, const int* split_numbers, const Value* drawn, i64 n_entries,
                          Value* values, u64* small_totals, u64* first_words) {
    drawn = own_slice(drawn, (i64)n_large + n_split);
    values = own_slice(values, n_entries);
    small_totals = own_slice(small_totals, n);
    first_words = own_slice(first_words, n);
    for (int k = lane_index(); k < n_large; k += WARP) values[large_entries[k]] = drawn[k];

    RunningSum words;
    for (int first = 0; first < n; first += WARP) {
        const int row = first + lane_index();
        u64 small_total = 0;
        if (row < n) {
            const int split = split_numbers[row];  // -1 for a row without large entries
            small_total = split < 0 ? (u64)transitions[row] : (u64)drawn[(i64)n_large + split];
        }
        const u64 first_word = words.add((small_total + 1) / 2);
        if (row < n) {
            small_totals[row] = small_total;
            first_words[row] = first_word;
        }
    }
}

// SplitMix64 is a counter, so any of its words can be had at once.
__device__ inline u64 split_mix(u64 seed, u64 number) {
    u64 bits = seed + (number + 1) * 0x9E3779B97F4A7C15ull;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9ull;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBull;
    return bits ^ bits >> 31;
}

// Of Walker's alias table. Entries count from the start of their row.
struct AliasSlot {
    unsigned threshold, own, alias;
};

__device__ inline unsigned entry_hit(const AliasSlot* slots, unsigned width, unsigned bits) {
    const u64 product = (u64)bits * width;
    const AliasSlot& slot = slots[product >> 32];
    return (unsigned)product < slot.threshold ? slot.own : slot.alias;
}

// A warp to a row and a lane to a word: draw the entry of each of the row's small counts.
template <class Value>
__global__ void draw_small(int n, const i64* starts, const i64* slot_starts, const unsigned* all_slots,
                          const u64* seeds, const u64* small_totals, const u64* first_words, i64 n_entries,
                          Value* values, int first_row, int end_row) {
    const u64 seed = seeds[blockIdx.y];
    small_totals = own_slice(small_totals, n);
    first_words = own_slice(first_words, n);
    values = own_slice(values, n_entries);
    for (int row = first_row + grid_warp(); row < end_row; row += grid_warps()) {
        const AliasSlot* slots = reinterpret_cast<const AliasSlot*>(all_slots) + slot_starts[row];
        const unsigned width = (unsigned)(slot_starts[row + 1] - slot_starts[row]);
        const u64 small_total = small_totals[row], first_word = first_words[row];
        Value* entries = values + starts[row];
        for (u64 word = lane_index(); 2 * word < small_total; word += WARP) {
            const u64 bits = split_mix(seed, first_word + word);
            atomicAdd(&entries[entry_hit(slots, width, (unsigned)(bits >> 32))], (Value)1);
            if (2 * word + 1 < small_total)
                atomicAdd(&entries[entry_hit(slots, width, (unsigned)bits)], (Value)1);
        }
    }
}

// A warp to a row: scale it back from a sliding window's independent transitions. The running sum
// is what is rounded, so that the row stays whole and meets its sum.
template <class Value>
__global__ void scale_rows(int n, const i64* starts, const double* scales, i64 n_entries,
                             Value* values) {
    values = own_slice(values, n_entries);
    for (int row = grid_warp(); row < n; row += grid_warps()) {
        const i64 end = starts[row + 1];
        const double scale = scales[row];
        RunningSum drawn;
        for (i64 first = starts[row]; first < end; first += WARP) {
            const i64 entry = first + lane_index();
            const u64 value = entry < end ? values[entry] : 0, before = drawn.add(value);
            if (value > 0)
                values[entry] = (Value)((u64)rint((before + value) * scale) - (u64)rint(before * scale));
        }
    }
}
