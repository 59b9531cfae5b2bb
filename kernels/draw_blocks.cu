// The trajectory bootstrap, from 32 bytes of seed. It gives what `BlockSampler.draw` gives.
// Here a block is what the bootstrap resamples: a whole run, or a stretch of one.

// O'Neill's PCG XSL RR 128/64, seeded as NumPy's PCG64 is from four words of a SeedSequence.
struct Pcg64 {
    u64 high, low, increment_high, increment_low;

    __device__ Pcg64(const u64* seed)
        : high(seed[0]), low(seed[1]), increment_high(seed[2] << 1 | seed[3] >> 63),
          increment_low(seed[3] << 1 | 1) {
        add_increment();
        step();
    }
    __device__ void add_increment() {
        low += increment_low;
        high += increment_high + (low < increment_low);
    }
    __device__ void step() {
        constexpr u64 FACTOR_HIGH = 0x2360ED051FC65DA4ull, FACTOR_LOW = 0x4385DF649FCCF645ull;
        high = high * FACTOR_LOW + low * FACTOR_HIGH + __umul64hi(low, FACTOR_LOW);
        low *= FACTOR_LOW;
        add_increment();
    }
    __device__ u64 next() {
        step();
        const u64 folded = high ^ low;
        const int turn = (int)(high >> 58);
        return folded >> turn | folded << ((64 - turn) & 63);
    }
};

// A thread to a replicate, since a rejected word shifts all later ones: draw n_blocks blocks as
// NumPy's `integers` does, by Lemire's method on each half of a word. `times` starts as zeros.
__global__ void draw_blocks(int n_replicates, const u64* seeds, int n_blocks, const u64* block_totals,
                           unsigned* times, u64* totals) {
    const i64 replicate = grid_thread();
    if (replicate >= n_replicates) return;
    Pcg64 generator(seeds + 4 * replicate);
    const unsigned biased_below = (0u - (unsigned)n_blocks) % (unsigned)n_blocks;  // 2^32 mod n_blocks
    u64 total = 0;
    for (int drawn = 0; drawn < n_blocks;) {
        u64 word = generator.next();
        for (int half = 0; half < 2 && drawn < n_blocks; ++half, word >>= 32) {
            const u64 product = (u64)(unsigned)word * (unsigned)n_blocks;
            if ((unsigned)product < biased_below) continue;
            const int block = (int)(product >> 32);
            atomicAdd(&times[replicate * n_blocks + block], 1u);  // which need not be waited for
            total += block_totals[block];
            ++drawn;
        }
    }
    totals[replicate] = total;
}

// A warp to a block: add its counts, as often as it was drawn. `values` starts as zeros.
template <class Value>
__global__ void add_blocks(int n_blocks, const unsigned* times, const i64* block_starts,
                          const int* entries, const u64* amounts, i64 n_entries, Value* values,
                          int first_block, int end_block) {
    times = own_slice(times, n_blocks);
    values = own_slice(values, n_entries);
    for (int block = first_block + grid_warp(); block < end_block; block += grid_warps()) {
        const Value factor = times[block];
        if (factor == 0) continue;
        for (i64 k = block_starts[block] + lane_index(); k < block_starts[block + 1]; k += WARP)
            atomicAdd(&values[entries[k]], factor * (Value)amounts[k]);
    }
}
