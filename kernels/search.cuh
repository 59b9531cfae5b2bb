// What one refinement search keeps. A search is one warp's work on one level of one model.
//
// docs/method.md states the search, and `_lumpings/` runs it on the cores. Here all counts are whole
// and their total is below 2^32, so every sum of counts is exact in any order.

// A descent moves ever smaller subtrees, down to microstates. After the one from level k, a search
// takes a detour: it descends from level k + 2, merges two macrostates away, and descends again.
constexpr int MAX_WIDTH = 66;  // macrostates, with the two spare ones of the detour
constexpr int RIVALS = 3;      // macrostates that a subtree remembers as close calls

// TOO_CLOSE means that rounding might decide a choice, so the cores must do this search.
enum Outcome { NOT_BEGUN = 0, SEARCHING = 1, FOUND = 2, TOO_CLOSE = 3 };

// A row of the search table.
struct SearchRow {
    i64 model, n_states, first_state;
    i64 k, width;  // width is k, or k + 2 if the search takes the detour
    i64 first_word, first_label;
    i64 outcome;
};

// A row of the table that `reverse_links` fills for the models.
struct Totals {
    u64 n_entries, counts;
};

// What is moved: the microstates under one node of the tree that start in the same macrostate.
struct Subtree {
    int first;  // one member; `next_member` leads to the others
    int size;
    unsigned weight;
    unsigned stay;    // the counts among its members
    unsigned rivals;  // the macrostates that were close calls: a byte each, which holds 1 more
};

enum Stage { BEGIN, FORM, TABULATE, OFFER, ORDER, DECIDE, MOVE, END_SWEEP };

// Where the search stands. Every lane has the same copy, so all branches on it are uniform.
struct Progress {
    int stage, descent;
    int level;  // of the tree, whose nodes give the subtrees
    int n_subtrees, is_full_sweep;
    int subtree, state;          // the next to be handled
    int home, target;            // of the subtree being decided
    int n_connected, n_offered;  // macrostates, with its home
    double in_sweep, in_round, in_level, in_descent;  // gains
    double first_evidence, best_gain;
};

// The warp's shared memory, which is saved between launches. The lumped counts follow it.
struct Workspace {
    Progress progress;
    double exact[MAX_WIDTH];     // the affinities of the offered macrostates
    u64 first_link[MAX_WIDTH];   // for each macrostate, a key of the subtree's first link to it
    float estimates[MAX_WIDTH];  // the affinities in single precision
    unsigned weights[MAX_WIDTH], sizes[MAX_WIDTH];
    unsigned outs[MAX_WIDTH], ins[MAX_WIDTH];  // the subtree's counts to and from each macrostate
    int connected[MAX_WIDTH], offered[MAX_WIDTH];  // the subtree's home is the first of both
};
constexpr int WORKSPACE_BYTES = 3008;
static_assert(sizeof(Workspace) <= WORKSPACE_BYTES, "raise it here and in refining.py");

extern __shared__ double shared_memory[];

struct Search {
    int n, k, width;
    const i64* starts;  // the model's links, with their counts in both directions
    const int* targets;
    const unsigned *outward, *inward;
    const int* pairs;  // the tree's merges
    int* arrays;       // this search's slice of the scratch memory
    bool is_sparse;    // it has fewer entries than half of n times width
    double tolerance;  // a gain far above rounding, so that moves cannot cycle

    __device__ Workspace& workspace() const { return *reinterpret_cast<Workspace*>(shared_memory); }
    __device__ unsigned& flow(int from, int to) const {
        return reinterpret_cast<unsigned*>(shared_memory + WORKSPACE_BYTES / 8)[from * width + to];
    }

    __device__ int* labels() const { return arrays; }
    __device__ int* first_labels() const { return arrays + n; }  // at the start of this descent
    __device__ int* subtree_of() const { return arrays + 2ll * n; }
    __device__ int* next_member() const { return arrays + 3ll * n; }
    __device__ Subtree* subtrees() const { return reinterpret_cast<Subtree*>(arrays + 4ll * n); }
    // A subtree's counts to each macrostate and then from each, without those among its members.
    // Until the subtrees of a level are formed, this table is scratch space.
    __device__ unsigned* table(int subtree = 0) const {
        return reinterpret_cast<unsigned*>(arrays + 9ll * n) + 2ll * width * subtree;
    }
};

// The macrostates of a level of the tree, numbered in the order of their lowest states.
__device__ inline void cut(const Search& search, int level, int* labels) {
    const int n = search.n, lane = lane_index();
    for (int state = lane; state < n; state += WARP) labels[state] = state;
    __syncwarp();  // each state names itself before another lane gives it a parent
    for (i64 merge = lane; merge < n - level; merge += WARP)
        labels[search.pairs[2 * merge + 1]] = search.pairs[2 * merge];
    __syncwarp();  // every state has its parent, which is lower
    RunningCount roots;
    for (int first = 0; first < n; first += WARP) {
        const int state = first + lane;
        int above = state < n ? labels[state] : 0;
        const int number = roots.add(above == state);
        // Doubling the steps leads to a root among these 32 states, or to a state before them.
        for (int steps = 1; steps < WARP; steps *= 2) {
            const int higher = from_lane(above, above);
            if (above >= first) above = higher;
        }
        const int of_root = from_lane(number, above);
        if (state < n) labels[state] = above >= first ? of_root : labels[above];
        __syncwarp();  // later states read these labels
    }
}

// Give the states with one key one number, in the order of their lowest states, and return how many
// numbers that takes. `key_of(state)` is below `n_keys`, and may read `numbers[state]`.
template <class KeyOf>
__device__ inline int number_groups(const Search& search, i64 n_keys, KeyOf key_of, int* numbers) {
    unsigned* lowest = search.table();
    for (i64 key = lane_index(); key < n_keys; key += WARP) lowest[key] = ~0u;
    __syncwarp();  // the keys are blank
    RunningCount groups;
    for (int first = 0; first < search.n; first += WARP) {
        const int state = first + lane_index();
        const bool exists = state < search.n;
        const i64 key = exists ? key_of(state) : 0;
        if (exists) atomicMin(&lowest[key], (unsigned)state);
        __syncwarp();  // each key so far has its lowest state
        const int leader = exists ? (int)lowest[key] : -1, number = groups.add(leader == state);
        if (leader == state) numbers[state] = number;
        __syncwarp();  // the lowest states have their numbers, and no lane still reads `lowest`
        if (exists && leader != state) numbers[state] = numbers[leader];
    }
    __syncwarp();  // all states have their numbers
    return groups.total;
}

// Split the nodes of a level by the descent's first labels, and blank all that `tabulate_row`
// adds to. Returns the number of subtrees.
__device__ inline int form_subtrees(const Search& search, int level) {
    const int width = search.width, lane = lane_index();
    int* subtree_of = search.subtree_of();
    cut(search, level, subtree_of);
    const auto key_of = [&](int state) {
        return (i64)subtree_of[state] * width + search.first_labels()[state];
    };
    const int n_subtrees = number_groups(search, (i64)level * width, key_of, subtree_of);
    for (int subtree = lane; subtree < n_subtrees; subtree += WARP)
        search.subtrees()[subtree] = Subtree{-1, 0, 0, 0, 0};
    for (i64 cell = lane; cell < 2ll * width * n_subtrees; cell += WARP) search.table()[cell] = 0;
    for (int cell = lane; cell < width * width; cell += WARP) search.flow(0, cell) = 0;
    Workspace& shared = search.workspace();
    for (int other = lane; other < width; other += WARP)
        shared.weights[other] = shared.sizes[other] = shared.outs[other] = shared.ins[other] = 0;
    __syncwarp();  // all is blank
    for (int state = lane; state < search.n; state += WARP) {  // nothing depends on their order
        Subtree& subtree = search.subtrees()[subtree_of[state]];
        search.next_member()[state] = atomicExch(&subtree.first, state);
        atomicAdd(&subtree.size, 1);
    }
    return n_subtrees;
}

// A lane to a link: add a state's counts to those of its subtree and of its macrostate.
__device__ inline void tabulate_row(const Search& search, int state) {
    Workspace& shared = search.workspace();
    const int subtree = search.subtree_of()[state], home = search.labels()[state], lane = lane_index();
    const i64 end = search.starts[state + 1];
    unsigned weight = 0, stay = 0;
    for (i64 link = search.starts[state] + lane; link < end; link += WARP) {
        const int neighbour = search.targets[link], other = search.labels()[neighbour];
        const unsigned out = search.outward[link], into = search.inward[link];
        weight += out;
        if (search.subtree_of()[neighbour] == subtree) {
            stay += out;
        } else {
            atomicAdd(&shared.outs[other], out);
            atomicAdd(&shared.ins[other], into);
        }
    }
    weight = sum_over<WARP>(weight);
    stay = sum_over<WARP>(stay);
    __syncwarp();  // the state's sums are complete
    for (int other = lane; other < search.width; other += WARP) {
        search.table(subtree)[other] += shared.outs[other];
        search.table(subtree)[search.width + other] += shared.ins[other];
        search.flow(home, other) += shared.outs[other] + (other == home ? stay : 0);
        shared.outs[other] = shared.ins[other] = 0;
    }
    if (lane == 0) {
        search.subtrees()[subtree].weight += weight;
        search.subtrees()[subtree].stay += stay;
        shared.weights[home] += weight;
        shared.sizes[home] += 1;
    }
}

// A lane to a link: move one member of a subtree, and update the tables of the subtrees around it.
__device__ inline void move_member(const Search& search, int state, int from, int to) {
    const int subtree = search.subtree_of()[state];
    const i64 end = search.starts[state + 1];
    for (i64 link = search.starts[state] + lane_index(); link < end; link += WARP) {
        const int other = search.subtree_of()[search.targets[link]];
        if (other == subtree) continue;
        unsigned *outs = search.table(other), *ins = outs + search.width;
        const unsigned out = search.outward[link], into = search.inward[link];
        atomicAdd(&outs[from], 0u - into);
        atomicAdd(&outs[to], into);
        atomicAdd(&ins[from], 0u - out);
        atomicAdd(&ins[to], out);
    }
    if (lane_index() == 0) search.labels()[state] = to;
}
