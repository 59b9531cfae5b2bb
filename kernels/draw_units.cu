// The trajectory bootstrap: `UnitSampler.draw`, from 32 bytes of seed.

// The high half of a 128-bit product.
__device__ inline u64 high_product(u64 a, u64 b) {
    const u64 a_low = (unsigned)a, a_high = a >> 32, b_low = (unsigned)b, b_high = b >> 32;
    const u64 middle = a_high * b_low + (a_low * b_low >> 32);
    const u64 other_middle = a_low * b_high + (unsigned)middle;
    return a_high * b_high + (middle >> 32) + (other_middle >> 32);
}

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
        high = high * FACTOR_LOW + low * FACTOR_HIGH + high_product(low, FACTOR_LOW);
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

// A thread to a replicate, since a rejected word shifts all later ones: draw n_units units as
// NumPy's `integers` does, by Lemire's method on each half of a word. `times` starts as zeros.
__global__ void draw_units(int n_replicates, const u64* seeds, int n_units, const u64* unit_totals,
                           unsigned* times, u64* totals) {
    const i64 replicate = grid_thread();
    if (replicate >= n_replicates) return;
    Pcg64 generator(seeds + 4 * replicate);
    const unsigned biased_below = (0u - (unsigned)n_units) % (unsigned)n_units;  // 2^32 mod n_units
    u64 total = 0;
    for (int drawn = 0; drawn < n_units;) {
        u64 word = generator.next();
        for (int half = 0; half < 2 && drawn < n_units; ++half, word >>= 32) {
            const u64 product = (u64)(unsigned)word * (unsigned)n_units;
            if ((unsigned)product < biased_below) continue;
            const int unit = (int)(product >> 32);
            atomicAdd(&times[replicate * n_units + unit], 1u);  // which need not be waited for
            total += unit_totals[unit];
            ++drawn;
        }
    }
    totals[replicate] = total;
}

// A warp to a unit: add its counts, as often as it was drawn. `values` starts as zeros.
template <class Tally>
__global__ void add_units(int n_units, const unsigned* times, const i64* unit_starts,
                          const int* entries, const u64* amounts, i64 n_entries, Tally* values,
                          int first_unit, int end_unit) {
    times = own_part(times, n_units);
    values = own_part(values, n_entries);
    for (int unit = first_unit + grid_warp(); unit < end_unit; unit += grid_warps()) {
        const Tally factor = times[unit];
        if (factor == 0) continue;
        for (i64 k = unit_starts[unit] + lane_index(); k < unit_starts[unit + 1]; k += WARP)
            atomicAdd(&values[entries[k]], factor * (Tally)amounts[k]);
    }
}
