// Sums and minima across a warp, and the keys by which pairs are ranked.
//
// The host joins the files of this folder into one string (see `SOURCES` in program.py), so they
// include nothing. NVRTC has no standard headers either.

typedef long long i64;
typedef unsigned long long u64;

constexpr int WARP = 32;
constexpr unsigned ALL_LANES = 0xffffffffu;

__device__ inline int lane_index() { return threadIdx.x % WARP; }
__device__ inline int warp_index() { return threadIdx.x / WARP; }
__device__ inline int warp_count() { return blockDim.x / WARP; }

// Reductions over each set of `LANES` adjacent lanes, by the whole warp. Each lane of a set gets the
// same bits, so branches on a warp's result are uniform.
template <int LANES, class T>
__device__ inline T sum_over(T value) {
    for (int distance = LANES / 2; distance > 0; distance /= 2)
        value += __shfl_xor_sync(ALL_LANES, value, distance);
    return value;
}

template <class T>
__device__ inline T lower(T a, T b) {
    return b < a ? b : a;
}

template <int LANES, class T>
__device__ inline T min_over(T value) {
    for (int distance = LANES / 2; distance > 0; distance /= 2)
        value = lower(value, __shfl_xor_sync(ALL_LANES, value, distance));
    return value;
}

// `lane` is taken modulo 32.
template <class T>
__device__ inline T from_lane(T value, int lane) {
    return __shfl_sync(ALL_LANES, value, lane);
}

// How many of the lanes below this one are in the set.
__device__ inline int count_below(unsigned lanes) {
    return __popc(lanes & ((1u << lane_index()) - 1));
}

// A sum that a whole warp carries along an array, 32 elements at a time.
struct RunningSum {
    u64 total = 0;  // the same in every lane

    // Takes an element from each lane, and returns the sum of all that came before it.
    __device__ u64 add(u64 element) {
        u64 through_mine = element;
        for (int distance = 1; distance < WARP; distance *= 2) {
            const u64 earlier = from_lane(through_mine, lane_index() - distance);
            if (lane_index() >= distance) through_mine += earlier;
        }
        const u64 before = total + through_mine - element;
        total += from_lane(through_mine, WARP - 1);
        return before;
    }
};

// The same for elements of 0 or 1, in one vote.
struct RunningCount {
    int total = 0;

    __device__ int add(bool counted) {
        const unsigned votes = __ballot_sync(ALL_LANES, counted);
        const int before = total + count_below(votes);
        total += __popc(votes);
        return before;
    }
};

// A score is kept as the bits of a float that is not negative, which order as the floats do.
typedef unsigned Score;
constexpr Score NOT_MINE = 0x7f800000u;  // linked, but the other row holds the pair's score
constexpr Score UNLINKED = 0xffffffffu;  // dense layout only

// A row's best pair. Within one row, the lowest partner is also the lowest pair (i, j).
constexpr u64 NO_PAIR = ~0ull;
__device__ inline u64 row_key(Score score, int partner) {
    return score < NOT_MINE ? (u64)score << 32 | (unsigned)partner : NO_PAIR;
}
__device__ inline int partner_of(u64 key) { return (int)(unsigned)key; }

// A pair of the whole model: by score, then first state, then second.
struct Pair {
    u64 score_and_first;
    unsigned second;

    __device__ bool exists() const { return score_and_first != NO_PAIR; }
    __device__ float score() const { return __uint_as_float((unsigned)(score_and_first >> 32)); }
    __device__ int first() const { return (int)(unsigned)score_and_first; }
    __device__ bool beats(const Pair& other) const {
        return score_and_first < other.score_and_first ||
               (score_and_first == other.score_and_first && second < other.second);
    }
};

__device__ inline Pair no_pair() { return Pair{NO_PAIR, ~0u}; }

__device__ inline Pair pair_of(int row, u64 key) {
    if (key == NO_PAIR) return no_pair();
    const int partner = partner_of(key);
    const int first = row < partner ? row : partner;
    return Pair{key >> 32 << 32 | (unsigned)first, (unsigned)(first == row ? partner : row)};
}

template <int LANES>
__device__ inline Pair best_over(Pair mine) {
    const u64 lowest = min_over<LANES>(mine.score_and_first);
    return Pair{lowest, min_over<LANES>(mine.score_and_first == lowest ? mine.second : ~0u)};
}
