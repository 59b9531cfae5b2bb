// What the kernels that work on many replicates at once share.
//
// A replicate has counts only where the data has, so it is one Value for each of the data's entries:
// 32 bits if its total fits them, and else 64. Whole sums are the same in any order, so integer
// atomics give the host's replicate exactly.
//
// Unless a kernel says otherwise, blockIdx.y is the replicate and the thread blocks along x
// share its work.

__device__ inline int grid_warp() { return blockIdx.x * warp_count() + warp_index(); }
__device__ inline int grid_warps() { return gridDim.x * warp_count(); }
__device__ inline i64 grid_thread() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }
__device__ inline i64 grid_threads() { return (i64)gridDim.x * blockDim.x; }

// This thread block's replicate, in an array that has `size` elements for each.
template <class T>
__device__ inline T* own_slice(T* all, i64 size) {
    return all + blockIdx.y * size;
}
