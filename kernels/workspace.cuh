// A block's shared memory. All of it is dynamic: the workspace, then the spread row if it fits.

constexpr int MAX_THREADS = 512;
constexpr int MAX_WARPS = MAX_THREADS / WARP;
constexpr int WORKSPACE_BYTES = 1280;

extern __shared__ double shared_memory[];

template <class Count>
struct Workspace {
    Crossing<Count> crossings[MAX_WARPS];
    Pair candidates[MAX_WARPS];
    double evidence_changes[MAX_WARPS];
    i64 spans_read[MAX_WARPS];
    Count corner[2][2];  // the counts among the two merging states
    Subject<Count> subject;
    int n_neighbours;
};

template <class Count>
__device__ inline Workspace<Count>& workspace() {
    static_assert(sizeof(Workspace<Count>) <= WORKSPACE_BYTES, "raise it here and in batch.py");
    return *reinterpret_cast<Workspace<Count>*>(shared_memory);
}

// By the whole block: n zeros, in shared memory or else at `in_global`.
template <class Count>
__device__ inline Count* blank_row(int n, int row_is_shared, Count* in_global) {
    Count* row = row_is_shared ? reinterpret_cast<Count*>(shared_memory + WORKSPACE_BYTES / 8) : in_global;
    for (int column = threadIdx.x; column < n; column += blockDim.x) row[column] = 0;
    __syncthreads();  // the zeros are there before any thread writes a count
    return row;
}
