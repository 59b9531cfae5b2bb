// What the kernels that make bootstrap replicates share.
//
// All replicates have the data's pattern, so one is a value for each entry: a Tally, which has 32
// bits if the replicate's total fits them, and else 64. Whole sums are the same in any order, so
// integer atomics give the host's replicate exactly.
//
// Unless a kernel says otherwise, blockIdx.y is the replicate and the blocks along x share its work.

__device__ inline int grid_warp() { return blockIdx.x * warp_count() + warp_index(); }
__device__ inline int grid_warps() { return gridDim.x * warp_count(); }
__device__ inline i64 grid_thread() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }
__device__ inline i64 grid_threads() { return (i64)gridDim.x * blockDim.x; }

// This block's replicate, in an array that has `size` elements for each.
template <class T>
__device__ inline T* own_part(T* all, i64 size) {
    return all + blockIdx.y * size;
}

// A sum that a whole warp carries along an array, 32 elements at a time.
struct RunningSum {
    u64 total = 0;  // the same in every lane

    // Takes an element from each lane, and returns the sum of all that came before it.
    __device__ u64 add(u64 element) {
        u64 through_mine = element;
        for (int distance = 1; distance < WARP; distance *= 2) {
            const u64 earlier = __shfl_sync(ALL_LANES, through_mine, (lane_index() - distance) & (WARP - 1));
            if (lane_index() >= distance) through_mine += earlier;
        }
        const u64 before = total + through_mine - element;
        total += __shfl_sync(ALL_LANES, through_mine, WARP - 1);
        return before;
    }
};

__device__ inline u64 lanes_total(u64 element) {
    for (int distance = WARP / 2; distance > 0; distance /= 2)
        element += __shfl_xor_sync(ALL_LANES, element, distance);
    return element;
}

// The same as RunningSum for elements of 0 or 1, in one vote.
struct RunningCount {
    int total = 0;

    __device__ int add(bool counted) {
        const unsigned votes = __ballot_sync(ALL_LANES, counted);
        const int before = total + __popc(votes & ((1u << lane_index()) - 1));
        total += __popc(votes);
        return before;
    }
};
