// A thread block's shared memory. All of it is dynamic: the workspace, each thread's marks, and then
// the spread row if it fits.

constexpr int MAX_THREADS = 512;
constexpr int MAX_WARPS = MAX_THREADS / WARP;
constexpr int WORKSPACE_BYTES = 640;

// A cap on a thread's registers. The kernels for whole counts wait for memory, so they need many
// warps: this gives a multiprocessor 24, and fewer registers would spill.
template <class Layout>
constexpr int REGISTERS = sizeof(typename Layout::Count) == 4 ? 80 : 128;

extern __shared__ double shared_memory[];

template <class Count>
struct Workspace {
    Pair candidates[MAX_WARPS];
    u64 row_keys[MAX_WARPS];
    int chunks_read[MAX_WARPS];
    Count corner[2][2];  // the counts among the two merging states
    Subject<Count> subject;
    double evidence_change;  // but for the part that lies in other rows
    int n_neighbours;
    // A step scores the subject against these of its neighbours. A long row takes several steps, each
    // of which spreads it anew, so a launch may end between them.
    int first_pair, end_pair;
    int next_row, chunks_left;  // of `first_scores`, which has no registers for them

    __device__ int next_pair() const { return end_pair < n_neighbours ? end_pair : 0; }

    __device__ int chunks_of_step() const {
        int chunks = 0;
        for (int warp = 0; warp < warp_count(); ++warp) chunks += chunks_read[warp];
        return chunks;
    }

    __device__ void describe(int stays, int goes, Count within, Count weight, ExactSum<Count> outside,
                             int length, int most_pairs) {
        subject.stays = stays;
        subject.goes = goes;
        subject.within = within;
        subject.weight = weight;
        subject.outside = outside;
        first_pair = next_pair();
        end_pair = first_pair + lower(length - first_pair, most_pairs);
        n_neighbours = length;
    }
};

__device__ inline Marks* all_marks() {
    return reinterpret_cast<Marks*>(shared_memory + WORKSPACE_BYTES / sizeof(double));
}

// By the whole thread block. The subject's row is n + 1 zeros, in shared memory or else in
// `spare_rows`. The first step starts at `next_pair`.
template <class Count>
__device__ inline Workspace<Count>& open_workspace(int n, int row_is_shared, Count* spare_rows,
                                                   i64 own_start, int next_pair) {
    static_assert(sizeof(Workspace<Count>) <= WORKSPACE_BYTES, "raise it here and in merging.py");
    auto& shared = *reinterpret_cast<Workspace<Count>*>(shared_memory);
    Count* after_marks = reinterpret_cast<Count*>(all_marks() + blockDim.x);
    Count* row = row_is_shared ? after_marks : spare_rows + own_start;
    for (int column = threadIdx.x; column <= n; column += blockDim.x) row[column] = 0;
    if (threadIdx.x == 0) {
        shared.subject.row = row;
        shared.end_pair = next_pair;
        shared.n_neighbours = next_pair + 1;
    }
    __syncthreads();  // the zeros are there before any thread writes a count
    return shared;
}
