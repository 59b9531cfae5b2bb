// From a replicate's values to the rows that `place_rows` takes: drop the links that are empty both
// ways, and keep the heaviest connected component.

// The links of the data: CSR with, for each, its entry in either direction, or -1 if it has none.
#define LINK_PARAMETERS(Value)                                                              \
    int n, const i64 *link_starts, const int *link_targets, const int *outward,             \
        const int *inward, i64 n_entries, const Value *values

template <class Value>
__device__ inline Value value_at(const Value* values, int entry) {
    return entry < 0 ? 0 : values[entry];
}

// A warp to a row: its weight and its number of links. It starts as a child of its lowest neighbour.
template <class Value>
__global__ void survey_rows(LINK_PARAMETERS(Value), int* lengths, u64* weights, int* parents) {
    values = own_slice(values, n_entries);
    lengths = own_slice(lengths, n);
    weights = own_slice(weights, n);
    parents = own_slice(parents, n);
    for (int row = grid_warp(); row < n; row += grid_warps()) {
        const i64 end = link_starts[row + 1];
        RunningCount links;
        u64 weight = 0;
        for (i64 first = link_starts[row]; first < end; first += WARP) {
            const i64 link = first + lane_index();
            const Value count = link < end ? value_at(values, outward[link]) : 0;
            const bool linked = link < end && (count > 0 || value_at(values, inward[link]) > 0);
            weight += count;
            if (links.add(linked) == 0 && linked)
                parents[row] = link_targets[link] < row ? link_targets[link] : row;
        }
        weight = sum_over<WARP>(weight);
        if (lane_index() == 0) {
            lengths[row] = links.total;
            weights[row] = weight;
            if (links.total == 0) parents[row] = row;
        }
    }
}

// Union-find that any number of threads may share. A parent is lower than its child and is only ever
// replaced by an ancestor, so a value that was read some time ago still leads to the root, and in the
// end each root is the lowest state of its component, whatever the order. __ldcg reads past the
// multiprocessor's own cache, which would not learn of the others' writes.
__device__ inline int root_of(int* parents, int state) {
    int parent = __ldcg(&parents[state]);
    while (parent != state) {
        const int grandparent = __ldcg(&parents[parent]);
        if (grandparent != parent) atomicMin(&parents[state], grandparent);
        state = parent;
        parent = grandparent;
    }
    return state;
}

__device__ inline void unite(int* parents, int a, int b) {
    for (;;) {
        a = root_of(parents, a);
        b = root_of(parents, b);
        if (a == b) return;
        const int low = a < b ? a : b, high = a + b - low;
        a = low;
        b = atomicCAS(&parents[high], high, low);
        if (b == high) return;  // else another thread has just given `high` the parent b
    }
}

// A warp to a row and a lane to an entry: join the states that have counts between them.
template <class Value>
__global__ void join_components(int n, const i64* starts, const int* targets, i64 n_entries,
                            const Value* values, int* parents) {
    values = own_slice(values, n_entries);
    parents = own_slice(parents, n);
    for (int row = grid_warp(); row < n; row += grid_warps())
        for (i64 entry = starts[row] + lane_index(); entry < starts[row + 1]; entry += WARP)
            if (values[entry] > 0) unite(parents, row, targets[entry]);
}

// A thread to a state: name its component, and add its weight to that component's, which starts as 0.
__global__ void weigh_components(int n, int* parents, const u64* weights, int* roots, u64* root_weights) {
    parents = own_slice(parents, n);
    weights = own_slice(weights, n);
    roots = own_slice(roots, n);
    root_weights = own_slice(root_weights, n);
    for (i64 state = grid_thread(); state < n; state += grid_threads()) {
        const int component = root_of(parents, (int)state);
        roots[state] = component;
        atomicAdd(&root_weights[component], weights[state]);
    }
}

// By a whole warp: the component with the most counts; among equals, the one with the lowest state.
__device__ inline int heaviest_component(int n, const u64* root_weights) {
    u64 most = 0;
    int heaviest = n;
    for (int component = lane_index(); component < n; component += WARP) {
        if (root_weights[component] > most) {
            most = root_weights[component];
            heaviest = component;
        }
    }
    const bool is_heaviest = ~most == min_over<WARP>(~most);
    return min_over<WARP>(is_heaviest ? heaviest : n);
}

// What the host learns of a replicate, besides its kept states and their weights.
struct Survey {
    i64 n_kept, n_seen, kept_counts, all_counts, n_chunks;
};

// One warp to a replicate: number the kept states anew (-1 for the others), and lay out their rows.
// No link leaves a component, so the rows keep the lengths that `survey_rows` found.
__global__ void keep_states(int n, const int* input_states, const int* lengths, const u64* weights,
                            const int* roots, const u64* root_weights, int keep_all, int padded_states,
                            i64 n_links, int* numbers, i64* row_starts, int* kept_states,
                            float* kept_weights, i64* surveys) {
    lengths = own_slice(lengths, n);
    weights = own_slice(weights, n);
    roots = own_slice(roots, n);
    numbers = own_slice(numbers, n);
    kept_states = own_slice(kept_states, n);
    kept_weights = own_slice(kept_weights, n);
    row_starts = own_slice(row_starts, padded_states);
    const int heaviest = heaviest_component(n, own_slice(root_weights, n));
    const i64 first_link = blockIdx.y * n_links;

    RunningCount seen, kept;
    RunningSum links;
    u64 kept_counts = 0, all_counts = 0, chunks = 0;
    for (int first = 0; first < n; first += WARP) {
        const int state = first + lane_index();
        const bool is_seen = state < n && lengths[state] > 0;
        const bool is_kept = is_seen && (keep_all || roots[state] == heaviest);
        const int length = is_kept ? lengths[state] : 0, number = kept.add(is_kept);
        const i64 start = first_link + links.add(length);
        seen.add(is_seen);
        if (is_seen) all_counts += weights[state];
        if (state < n) numbers[state] = is_kept ? number : -1;
        if (is_kept) {
            kept_counts += weights[state];
            kept_states[number] = input_states[state];
            kept_weights[number] = (float)(double)weights[state];
            row_starts[number] = start;
            chunks += (length + WARP - 1) / WARP;
        }
    }
    const Survey survey = {kept.total, seen.total, (i64)sum_over<WARP>(kept_counts),
                           (i64)sum_over<WARP>(all_counts), (i64)sum_over<WARP>(chunks)};
    if (lane_index() == 0) {
        row_starts[kept.total] = first_link + links.total;
        reinterpret_cast<Survey*>(surveys)[blockIdx.y] = survey;
    }
}

// A warp to a row: write its links, under the new numbers.
template <class Value, class Count>
__global__ void write_rows(LINK_PARAMETERS(Value), const int* numbers, int padded_states,
                           const i64* row_starts, int* targets, Count* amounts) {
    values = own_slice(values, n_entries);
    numbers = own_slice(numbers, n);
    row_starts = own_slice(row_starts, padded_states);
    for (int row = grid_warp(); row < n; row += grid_warps()) {
        if (numbers[row] < 0) continue;
        const i64 start = row_starts[numbers[row]], end = link_starts[row + 1];
        RunningCount links;
        for (i64 first = link_starts[row]; first < end; first += WARP) {
            const i64 link = first + lane_index();
            const Value count = link < end ? value_at(values, outward[link]) : 0;
            const bool linked = link < end && (count > 0 || value_at(values, inward[link]) > 0);
            const i64 place = start + links.add(linked);
            if (linked) {
                targets[place] = numbers[link_targets[link]];
                amounts[place] = (Count)count;
            }
        }
    }
}
