// The choices of a refinement search: where a subtree goes, and which macrostates a detour merges.
//
// The cores and a device round logarithms differently. So every comparison here knows its error, and
// a search whose choice lies within that error is left to the cores. All others give their labels.

constexpr int TEAM_LANES = 8;
// These bound the error of a sum of g, as a share of the sum of its terms' sizes.
constexpr float SINGLE_ERROR = 4e-6f;
constexpr double DOUBLE_ERROR = 1e-14;  // the cores' error and the device's together

// g(a, b) of table.cuh: what the evidence gains when two counts become one.
__device__ inline double pooling_gain(double a, double b) { return g(a, b, nullptr); }
__device__ inline float pooling_gain(float a, float b) {
    const float smaller = lower(a, b), ratio = smaller > 0 ? smaller / (a < b ? b : a) : 0.0f;
    return ratio > 0 ? (a + b) * log1pf(ratio) - smaller * logf(ratio) : 0.0f;
}

// Put the subtree into a macrostate (sign 1), or take it out (sign -1).
__device__ inline void shift(const Search& search, const Subtree& subtree, int home, int sign) {
    Workspace& shared = search.workspace();
    for (int other = lane_index(); other < search.width; other += WARP) {
        if (other == home) {
            search.flow(home, home) += sign * (shared.outs[home] + shared.ins[home] + subtree.stay);
            shared.weights[home] += sign * subtree.weight;
            shared.sizes[home] += sign * subtree.size;
        } else {
            search.flow(home, other) += sign * shared.outs[other];
            search.flow(other, home) += sign * shared.ins[other];
        }
    }
}

// Joining a macrostate pools 2 n_connected + 1 pairs of counts, and then the two weights.
template <class Real>
__device__ inline Real affinity_term(const Search& search, const Subtree& subtree, int n_connected,
                                     int joined, int term) {
    const Workspace& shared = search.workspace();
    const unsigned out = shared.outs[joined], into = shared.ins[joined];
    const bool is_weight = term > 2 * n_connected;
    unsigned theirs = is_weight ? shared.weights[joined] : out + into;
    unsigned own = is_weight ? subtree.weight : subtree.stay;
    if (term < n_connected) {
        const int other = shared.connected[term];
        theirs = search.flow(joined, other);
        own = other == joined ? out + into + subtree.stay : shared.outs[other];
    } else if (term < 2 * n_connected) {
        const int other = shared.connected[term - n_connected];
        theirs = other == joined ? out : search.flow(other, joined);
        own = shared.ins[other];
    }
    return (is_weight ? -2 : 1) * pooling_gain((Real)theirs, (Real)own);
}

// A team of 8 lanes to each offered macrostate: what the evidence gains if the subtree, which is in
// no macrostate, joins it. Returns the sum of all the terms' sizes.
template <class Real>
__device__ inline Real find_affinities(const Search& search, const Progress& at, const Subtree& subtree,
                                       Real* affinities) {
    const int member = lane_index() % TEAM_LANES, n_terms = 2 * at.n_connected + 2;
    Real size = 0;
    for (int first = 0; first < at.n_offered; first += WARP / TEAM_LANES) {
        const int place = first + lane_index() / TEAM_LANES;
        Real sum = 0;
        for (int term = member; term < n_terms && place < at.n_offered; term += TEAM_LANES) {
            const int joined = search.workspace().offered[place];
            const Real gain = affinity_term<Real>(search, subtree, at.n_connected, joined, term);
            sum += gain;
            size += gain < 0 ? -gain : gain;
        }
        sum = sum_over<TEAM_LANES>(sum);
        if (member == 0 && place < at.n_offered) affinities[place] = sum;
    }
    __syncwarp();  // every lane may read the affinities
    return sum_over<WARP>(size);
}

// A macrostate is remembered as a rival if it trails the best by less than this.
__device__ inline float margin_of(float weight) { return 0.5f * sqrtf(weight); }
__device__ inline double margin_of(double weight) { return 0.5 * sqrt(weight); }

// Whether `value` is above `bar`. If the error leaves that open, this sets `too_close`.
template <class Real>
__device__ inline bool exceeds(Real value, Real bar, Real error, bool& too_close) {
    too_close |= value - bar < error && bar - value < error;
    return value > bar;
}

struct Choice {
    int place;  // among the offered macrostates
    unsigned rivals;
    bool too_close;
};

// By every lane alike: go through the offered macrostates in their order.
template <class Real>
__device__ inline Choice choose(const Search& search, const Progress& at, const Subtree& subtree,
                                Real* affinities, Real relative_error) {
    const Real margin = margin_of((Real)subtree.weight), tolerance = (Real)search.tolerance;
    const Real error = relative_error * (find_affinities(search, at, subtree, affinities) + margin);
    Choice choice = {0, 0, false};
    int n_rivals = 0;
    for (int place = 1; place < at.n_offered; ++place) {
        int loser = place;
        if (exceeds(affinities[place], affinities[choice.place] + tolerance, error, choice.too_close)) {
            loser = choice.place;
            choice.place = place;
        }
        const Real bar = affinities[choice.place] - margin;
        if (n_rivals < RIVALS && exceeds(affinities[loser], bar, error, choice.too_close))
            choice.rivals |= (search.workspace().offered[loser] + 1) << 8 * n_rivals++;
    }
    return choice;
}

// The approximate log evidence, less the microstates' term, which no lumping changes.
__device__ inline double lumped_evidence(const Search& search) {
    double sum = 0;
    for (int cell = lane_index(); cell < search.width * search.width; cell += WARP)
        sum += f((double)search.flow(0, cell));
    for (int other = lane_index(); other < search.width; other += WARP)
        sum -= 2 * f((double)search.workspace().weights[other]);
    return sum_over<WARP>(sum);
}

// Scores rank by their value in single precision. Rounding can make one negative.
__device__ inline unsigned rank_of(double score) {
    return score < 0 ? 0 : __float_as_uint((float)score) + 1;
}

// A lane to a pair: the connected pair of macrostates with the lowest score, as `first * width +
// second`, or -1. If a macrostate was `kept` by an earlier merge, only its pairs are scored anew.
__device__ inline int closest_pair(const Search& search, int kept, bool& too_close) {
    const int width = search.width, n_cells = width * width;
    unsigned *lows = search.table(), *highs = lows + n_cells;  // the ranks that a score may have
    const auto is_pair = [&](int i, int j) { return i < j && search.flow(i, j) + search.flow(j, i) > 0; };
    u64 best = NO_PAIR;
    for (int cell = lane_index(); cell < n_cells; cell += WARP) {
        const int i = cell / width, j = cell % width;
        if (!is_pair(i, j)) continue;
        if (kept < 0 || kept == i || kept == j) {
            const unsigned* weights = search.workspace().weights;
            const double apart = pooling_gain((double)weights[i], (double)weights[j]);
            double shared = 0;
            for (int column = 0; column < width; ++column)
                shared += pooling_gain((double)search.flow(i, column), (double)search.flow(j, column));
            const double error = DOUBLE_ERROR * (apart + shared);
            lows[cell] = rank_of(apart - shared - error);
            highs[cell] = rank_of(apart - shared + error);
        }
        best = lower(best, (u64)highs[cell] << 32 | (unsigned)cell);
    }
    best = min_over<WARP>(best);
    bool may_be_lower = false;
    for (int cell = lane_index(); cell < n_cells; cell += WARP)
        if (is_pair(cell / width, cell % width) && cell != partner_of(best))
            may_be_lower |= ((u64)lows[cell] << 32 | (unsigned)cell) < best;
    too_close |= __ballot_sync(ALL_LANES, may_be_lower) != 0;
    return partner_of(best);
}

// Merge the spare macrostates away by BACE's rules. False if too few are connected.
__device__ inline bool merge_down(const Search& search, bool& too_close) {
    const int width = search.width, lane = lane_index();
    int kept = -1;
    for (int left = width; left > search.k; --left) {
        const int cell = closest_pair(search, kept, too_close), gone = cell % width;
        if (cell < 0) return false;
        kept = cell / width;
        __syncwarp();  // no lane still reads the counts
        for (int column = lane; column < width; column += WARP) {
            search.flow(kept, column) += search.flow(gone, column);
            search.flow(gone, column) = 0;
        }
        __syncwarp();  // the rows are joined before the columns
        for (int row = lane; row < width; row += WARP) {
            search.flow(row, kept) += search.flow(row, gone);
            search.flow(row, gone) = 0;
        }
        if (lane == 0) search.workspace().weights[kept] += search.workspace().weights[gone];
        for (int state = lane; state < search.n; state += WARP)
            if (search.labels()[state] == gone) search.labels()[state] = kept;
        __syncwarp();  // the merge is complete
    }
    return true;
}
