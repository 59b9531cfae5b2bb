// f(x) = x ln x and g(a, b) = f(a + b) - f(a) - f(b), of which scores and evidence are made.
//
// Workstation cards are slow in double precision, so for whole counts f comes from a table, in
// fixed point. Such sums are exact in any order. They wrap at 2^24, which does no harm where the
// final sum is known to lie below that.

typedef u64 Fixed;
constexpr int FRACTION_BITS = 40;
constexpr double FIXED_STEP = 1.0 / (1ll << FRACTION_BITS);
constexpr unsigned F_TABLE_SIZE = 1u << 16;

__device__ inline double f(double x) { return x > 0 ? x * log(x) : 0.0; }
__device__ inline double f(double x, const Fixed*) { return f(x); }
__device__ inline double f(unsigned x, const Fixed* table) {
    return x < F_TABLE_SIZE ? table[x] * FIXED_STEP : f((double)x);
}

// For x beyond the table, where the last bit of f(x) is worth more than a unit.
__device__ inline Fixed large_fixed_f(unsigned x) {
    constexpr u64 LEADING_BIT = 1ull << 52;
    const u64 bits = __double_as_longlong(f((double)x));
    const int last_bit = (int)(bits >> 52) - 1023 - 52;
    return (LEADING_BIT + bits % LEADING_BIT) << (last_bit + FRACTION_BITS);
}

// For a + b within the table.
__device__ inline Fixed tabled_g(unsigned a, unsigned b, const Fixed* table) {
    return table[a + b] - table[a] - table[b];
}

__device__ inline Fixed fixed_g(unsigned a, unsigned b, const Fixed* table) {
    if (a + b < F_TABLE_SIZE) return tabled_g(a, b, table);
    if (a == 0 || b == 0) return 0;
    // By size, so that the lanes which need a logarithm take it together.
    const unsigned smaller = lower(a, b), larger = a + b - smaller;
    return large_fixed_f(a + b) - (larger < F_TABLE_SIZE ? table[larger] : large_fixed_f(larger)) -
           (smaller < F_TABLE_SIZE ? table[smaller] : large_fixed_f(smaller));
}

// Not as a difference of f, which beside a count of 1e13 would keep only a few digits.
__device__ inline double g(double a, double b, const Fixed*) {
    const double smaller = fmin(a, b), ratio = smaller > 0 ? smaller / fmax(a, b) : 0.0;
    return ratio > 0 ? (a + b) * log1p(ratio) - smaller * log(ratio) : 0.0;
}
__device__ inline double g(unsigned a, unsigned b, const Fixed* table) {
    if (a + b < F_TABLE_SIZE) return tabled_g(a, b, table) * FIXED_STEP;
    return g((double)a, (double)b, table);
}

// A thread to an entry.
__global__ void fill_table(Fixed* table) {
    const unsigned threads_in_grid = gridDim.x * blockDim.x;
    for (unsigned x = blockIdx.x * blockDim.x + threadIdx.x; x < F_TABLE_SIZE; x += threads_in_grid)
        table[x] = (Fixed)rint(f((double)x) / FIXED_STEP);
}
