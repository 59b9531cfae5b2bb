// The bootstrap of a count matrix: `RowSampler.draw`, from what NumPy drew on the host.
//
// For each replicate, `drawn` holds the large entries and then the lumps of the rows that have any.

// One warp to a replicate: store its large entries, and give each row its lump and its place in
// the stream of random words, of which two transitions take one. `values` starts as zeros.
template <class Tally>
__global__ void share_out(int n, const i64* transitions, int n_large, const int* large_entries,
                          int n_split, const int* split_numbers, const Tally* drawn, i64 n_entries,
                          Tally* values, u64* lumps, u64* first_words) {
    drawn = own_part(drawn, (i64)n_large + n_split);
    values = own_part(values, n_entries);
    lumps = own_part(lumps, n);
    first_words = own_part(first_words, n);
    for (int k = lane_index(); k < n_large; k += WARP) values[large_entries[k]] = drawn[k];

    RunningSum words;
    for (int first = 0; first < n; first += WARP) {
        const int row = first + lane_index();
        u64 lump = 0;
        if (row < n) {
            const int split = split_numbers[row];  // -1 for a row without large entries
            lump = split < 0 ? (u64)transitions[row] : (u64)drawn[(i64)n_large + split];
        }
        const u64 first_word = words.add((lump + 1) / 2);
        if (row < n) {
            lumps[row] = lump;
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

// A warp to a row and a lane to a word: deal the row's lump to its small entries.
template <class Tally>
__global__ void deal_rows(int n, const i64* starts, const i64* slot_starts, const unsigned* all_slots,
                          const u64* seeds, const u64* lumps, const u64* first_words, i64 n_entries,
                          Tally* values, int first_row, int end_row) {
    const u64 seed = seeds[blockIdx.y];
    lumps = own_part(lumps, n);
    first_words = own_part(first_words, n);
    values = own_part(values, n_entries);
    for (int row = first_row + grid_warp(); row < end_row; row += grid_warps()) {
        const AliasSlot* slots = reinterpret_cast<const AliasSlot*>(all_slots) + slot_starts[row];
        const unsigned width = (unsigned)(slot_starts[row + 1] - slot_starts[row]);
        const u64 lump = lumps[row], first_word = first_words[row];
        Tally* entries = values + starts[row];
        for (u64 word = lane_index(); 2 * word < lump; word += WARP) {
            const u64 bits = split_mix(seed, first_word + word);
            atomicAdd(&entries[entry_hit(slots, width, (unsigned)(bits >> 32))], (Tally)1);
            if (2 * word + 1 < lump) atomicAdd(&entries[entry_hit(slots, width, (unsigned)bits)], (Tally)1);
        }
    }
}

// A warp to a row: scale it back from a sliding window's independent transitions. The running sum
// is what is rounded, so that the row stays whole and meets its sum.
template <class Tally>
__global__ void stretch_rows(int n, const i64* starts, const double* stretches, i64 n_entries,
                             Tally* values) {
    values = own_part(values, n_entries);
    for (int row = grid_warp(); row < n; row += grid_warps()) {
        const i64 end = starts[row + 1];
        const double stretch = stretches[row];
        RunningSum drawn;
        for (i64 first = starts[row]; first < end; first += WARP) {
            const i64 entry = first + lane_index();
            const u64 value = entry < end ? values[entry] : 0, before = drawn.add(value);
            if (value > 0)
                values[entry] = (Tally)((u64)rint((before + value) * stretch) - (u64)rint(before * stretch));
        }
    }
}
