// Refinement. The moves of one search depend on each other, but searches do not, so a thread block is
// one warp and does one search. A search goes in steps, none longer than a pass over the model's
// states or over one state's links, and a launch may end after any step.

constexpr double LITTLE_LEFT = 0.3;  // a round that adds no more than this share ends a level

// A warp to a row and a lane to a link, with blockIdx.y as the model: find the count that runs the
// other way. `models` holds each one's number of states and first state, and `totals` starts as 0.
// The searches read all over memory, so the rows are spread over several launches to keep each short.
__global__ void reverse_links(const i64* models, const i64* starts, const int* targets,
                              const unsigned* outward, unsigned* inward, u64* totals, int launch,
                              int n_launches) {
    models = own_slice(models, 2);
    starts += models[1];
    u64 n_entries = 0, counts = 0;
    for (i64 row = launch + (i64)n_launches * grid_warp(); row < models[0];
         row += (i64)n_launches * grid_warps()) {
        for (i64 link = starts[row] + lane_index(); link < starts[row + 1]; link += WARP) {
            // The other row is sorted, and has a link back.
            i64 low = starts[targets[link]], high = starts[targets[link] + 1] - 1;
            while (low < high) {
                const i64 middle = (low + high) >> 1;
                if (targets[middle] < row) low = middle + 1;
                else high = middle;
            }
            inward[link] = outward[low];
            n_entries += outward[link] > 0;
            counts += outward[link];
        }
    }
    n_entries = sum_over<WARP>(n_entries);
    counts = sum_over<WARP>(counts);
    if (lane_index() == 0) {
        Totals& own = reinterpret_cast<Totals*>(totals)[blockIdx.y];
        atomicAdd(&own.n_entries, n_entries);
        atomicAdd(&own.counts, counts);
    }
}

// Descent 0 starts from the tree's level k, and descent 1 from its level with the spare macrostates.
// Descent 2 starts from what descent 1 found, merged down.
__device__ inline Outcome begin_descent(const Search& search, Progress& at) {
    bool too_close = false;
    at.level = at.descent == 1 ? search.width : search.k;
    if (at.descent < 2) cut(search, at.level, search.labels());
    else if (!merge_down(search, too_close)) return too_close ? TOO_CLOSE : FOUND;
    for (int state = lane_index(); state < search.n; state += WARP)
        search.first_labels()[state] = search.labels()[state];
    at.in_descent = 0;
    at.stage = FORM;
    return too_close ? TOO_CLOSE : SEARCHING;
}

__device__ inline void begin_level(const Search& search, Progress& at) {
    at.level = at.level < search.n - at.level ? 2 * at.level : search.n;
    at.n_subtrees = form_subtrees(search, at.level);
    at.state = at.subtree = 0;
    at.in_sweep = at.in_round = at.in_level = 0;
    at.is_full_sweep = true;
    at.stage = TABULATE;
}

__device__ inline void tabulate(const Search& search, Progress& at) {
    tabulate_row(search, at.state);
    if (++at.state < search.n) return;
    __syncwarp();  // the lumped counts are complete
    if (at.descent == 0 && at.level <= 2 * search.k) at.first_evidence = lumped_evidence(search);
    at.stage = OFFER;
}

// Load the subtree's counts, and list its home and then the macrostates that it has counts with.
__device__ inline void list_connected(const Search& search, Progress& at) {
    Workspace& shared = search.workspace();
    RunningCount listed;
    for (int first = 0; first < search.width; first += WARP) {
        const int other = first + lane_index();
        bool is_connected = false;
        if (other < search.width) {
            shared.outs[other] = search.table(at.subtree)[other];
            shared.ins[other] = search.table(at.subtree)[search.width + other];
            shared.first_link[other] = ~0ull;
            is_connected = other != at.home && shared.outs[other] + shared.ins[other] > 0;
        }
        const int place = 1 + listed.add(is_connected);
        if (is_connected) shared.connected[place] = shared.offered[place] = other;
    }
    if (lane_index() == 0) shared.connected[0] = shared.offered[0] = at.home;
    at.n_connected = at.n_offered = 1 + listed.total;
    __syncwarp();  // the counts and the lists are there, and no lane still reads the sizes
}

// Take up the next subtree that may move. A full sweep offers it every connected macrostate, and the
// other sweeps offer only its rivals.
__device__ inline void offer(const Search& search, Progress& at) {
    Workspace& shared = search.workspace();
    if (!at.is_full_sweep) {
        const int mine = at.subtree + lane_index();
        const bool is_wanted = mine >= at.n_subtrees || search.subtrees()[mine].rivals;
        const unsigned wanted = __ballot_sync(ALL_LANES, is_wanted);
        at.subtree += wanted ? __popc((wanted - 1) & ~wanted) : WARP;
        if (!wanted) return;
    }
    if (at.subtree >= at.n_subtrees) {
        at.stage = END_SWEEP;
        return;
    }
    const Subtree subtree = search.subtrees()[at.subtree];
    at.home = search.labels()[subtree.first];
    if ((unsigned)subtree.size == shared.sizes[at.home]) {  // no macrostate is left empty
        ++at.subtree;
        return;
    }
    list_connected(search, at);
    shift(search, subtree, at.home, -1);
    if (!at.is_full_sweep) {
        at.n_offered = 1;
        for (unsigned rivals = subtree.rivals; rivals; rivals >>= 8) {
            const int rival = (int)(rivals & 255) - 1;
            if (shared.outs[rival] + shared.ins[rival] == 0) continue;
            if (lane_index() == 0) shared.offered[at.n_offered] = rival;
            ++at.n_offered;
        }
    }
    at.state = subtree.first;
    at.stage = search.is_sparse && at.is_full_sweep && at.n_offered > 2 ? ORDER : DECIDE;
}

// The order of the offers decides ties and rivals. In a sparse model the cores offer the macrostates
// as they meet them: from the subtree's highest member down, and its links out before its links in.
// This step takes one member, and sorts the offers after the last.
__device__ inline void order_offers(const Search& search, Progress& at) {
    Workspace& shared = search.workspace();
    const i64 end = search.starts[at.state + 1];
    for (i64 link = search.starts[at.state] + lane_index(); link < end; link += WARP) {
        const int neighbour = search.targets[link];
        const unsigned within_member = (search.outward[link] ? 0 : 1u << 31) | neighbour;
        atomicMin(&shared.first_link[search.labels()[neighbour]],
                  (u64)(search.n - at.state) << 32 | within_member);
    }
    at.state = search.next_member()[at.state];
    if (at.state >= 0) return;
    __syncwarp();  // every link has been seen
    for (int place = 1 + lane_index(); place < at.n_connected; place += WARP) {
        const int mine = shared.connected[place];
        int rank = 1;
        for (int other = 1; other < at.n_connected; ++other)
            rank += shared.first_link[shared.connected[other]] < shared.first_link[mine];
        shared.offered[rank] = mine;
    }
    at.stage = DECIDE;
}

// Single precision settles nearly all visits. A move needs double precision for its gain.
__device__ inline Outcome decide(const Search& search, Progress& at) {
    Workspace& shared = search.workspace();
    const Subtree subtree = search.subtrees()[at.subtree];
    Choice choice = {0, 0, false};
    if (at.n_offered > 1) choice = choose(search, at, subtree, shared.estimates, SINGLE_ERROR);
    if (choice.too_close || choice.place) choice = choose(search, at, subtree, shared.exact, DOUBLE_ERROR);
    at.target = shared.offered[choice.place];
    __syncwarp();  // no lane still reads the lumped counts or the subtree
    shift(search, subtree, at.target, 1);
    if (lane_index() == 0) search.subtrees()[at.subtree].rivals = choice.rivals;
    if (choice.place) at.in_sweep += shared.exact[choice.place] - shared.exact[0];
    at.state = subtree.first;
    at.stage = choice.place ? MOVE : OFFER;
    ++at.subtree;
    return choice.too_close ? TOO_CLOSE : SEARCHING;
}

__device__ inline void move(const Search& search, Progress& at) {
    move_member(search, at.state, at.home, at.target);
    at.state = search.next_member()[at.state];
    if (at.state < 0) at.stage = OFFER;
}

// Keep the labels of descent 0, and those of descent 2 if they are better.
__device__ inline Outcome end_descent(const Search& search, Progress& at, unsigned char* best) {
    bool too_close = false;
    const double gain = at.descent == 2 ? lumped_evidence(search) - at.first_evidence : at.in_descent;
    const double bar = at.best_gain + search.tolerance;
    if (at.descent == 0 || (at.descent == 2 && exceeds(gain, bar, search.tolerance / 4, too_close))) {
        at.best_gain = gain;
        const auto label_of = [&](int state) { return search.labels()[state]; };
        number_groups(search, search.width, label_of, search.subtree_of());
        for (int state = lane_index(); state < search.n; state += WARP)
            best[state] = (unsigned char)search.subtree_of()[state];
    }
    at.stage = BEGIN;
    if (too_close) return TOO_CLOSE;
    return ++at.descent == 3 || search.width == search.k ? FOUND : SEARCHING;
}

// A round is a full sweep, and then sweeps of the rivals until nothing moves. Rounds go on until one
// gains little; among the microstates, until one gains nothing.
__device__ inline Outcome end_sweep(const Search& search, Progress& at, unsigned char* best) {
    at.in_level += at.in_sweep;
    at.in_round += at.in_sweep;
    at.is_full_sweep = at.in_sweep == 0;
    at.in_sweep = at.subtree = 0;
    at.stage = OFFER;
    if (!at.is_full_sweep) return SEARCHING;
    bool too_close = false, goes_on = at.in_round > 0;
    if (goes_on && at.level < search.n)
        goes_on = exceeds(at.in_round, LITTLE_LEFT * at.in_level, search.tolerance, too_close);
    at.in_round = 0;
    if (too_close) return TOO_CLOSE;
    if (goes_on) return SEARCHING;
    at.in_descent += at.in_level;
    at.stage = FORM;
    return at.level < search.n ? SEARCHING : end_descent(search, at, best);
}

// What the next step costs, roughly, in reads of 32 words.
__device__ inline i64 cost_of_step(const Search& search, const Progress& at) {
    if (at.stage == TABULATE || at.stage == ORDER || at.stage == MOVE)
        return 1 + (int)((search.starts[at.state + 1] - search.starts[at.state]) / WARP);
    if (at.stage == DECIDE) return 1 + at.n_offered * at.n_connected / 8;
    if (at.stage == FORM) return 1 + (i64)search.n * search.width / WARP;
    return at.stage == BEGIN ? search.n / 4 + search.width * search.width * search.width / WARP : 1;
}

// Search until the labels are found, or about `budget` has been spent.
__global__ void __launch_bounds__(WARP, 16)
    refine_levels(i64* search_table, const u64* totals, const i64* starts, const int* targets,
                  const unsigned* outward, const unsigned* inward, const int* pairs, int* scratch,
                  unsigned char* labels, double* gains, int budget) {
    SearchRow& row = reinterpret_cast<SearchRow*>(search_table)[blockIdx.x];
    if (row.outcome > SEARCHING) return;
    const Totals own = reinterpret_cast<const Totals*>(totals)[row.model];
    const int n = (int)row.n_states, width = (int)row.width;
    const int n_saved = WORKSPACE_BYTES / 4 + width * width;
    int *saved = scratch + row.first_word, *words = reinterpret_cast<int*>(shared_memory);
    const double total = (double)own.counts;
    const Search search = {n, (int)row.k, width, starts + row.first_state, targets, outward, inward,
                           pairs + 2 * row.first_state, saved + n_saved,
                           (u64)width * n > 2 * own.n_entries, 1e-13 * total * (1 + log(total))};
    for (int word = lane_index(); word < n_saved; word += WARP)
        words[word] = row.outcome == NOT_BEGUN ? 0 : saved[word];
    __syncwarp();  // the workspace is as the last launch left it

    Progress at = search.workspace().progress;
    Outcome outcome = SEARCHING;
    while (budget > 0 && outcome == SEARCHING) {
        budget -= (int)lower(cost_of_step(search, at), (i64)budget);
        if (at.stage == OFFER) offer(search, at);
        else if (at.stage == DECIDE) outcome = decide(search, at);
        else if (at.stage == TABULATE) tabulate(search, at);
        else if (at.stage == MOVE) move(search, at);
        else if (at.stage == ORDER) order_offers(search, at);
        else if (at.stage == FORM) begin_level(search, at);
        else if (at.stage == BEGIN) outcome = begin_descent(search, at);
        else outcome = end_sweep(search, at, labels + row.first_label);
        __syncwarp();  // a step sees all that the one before it wrote
    }
    if (lane_index() == 0) {
        search.workspace().progress = at;
        row.outcome = outcome;
        gains[blockIdx.x] = at.best_gain;
    }
    __syncwarp();  // the progress is in the workspace
    // Keeping `saved` until here would spill registers on sm_120.
    for (int word = lane_index(); word < n_saved; word += WARP) scratch[row.first_word + word] = words[word];
}
