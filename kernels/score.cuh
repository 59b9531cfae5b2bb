// The log Bayes factor of one pair, by one warp.
//
// Double-precision logarithms are slow on workstation cards, so whole counts first try
//     score = g(u, v) - sum over shared columns of g(a, b),   g(a, b) = f(a + b) - f(a) - f(b),
// with f(x) = x ln x from a table. That difference loses digits. It is accepted only if its whole
// error interval rounds to one float; otherwise, and for fractional counts, the warp sums the
// same non-negative terms as the CPU engines.

constexpr unsigned F_TABLE_SIZE = 1u << 16;
constexpr double ZERO_SCORE = 1e-12;
constexpr double SMALLEST_SCORE = 1.1754943508222875e-38;  // 2^-126; -ftz flushes anything less

__device__ inline double f(double x, const double*) { return x > 0 ? x * log(x) : 0.0; }
__device__ inline double f(unsigned x, const double* table) {
    return x < F_TABLE_SIZE ? table[x] : f((double)x, table);
}

__device__ inline double g(double a, double b, const double* table) {
    return a > 0 && b > 0 ? f(a + b, table) - f(a, table) - f(b, table) : 0.0;
}
__device__ inline double g(unsigned a, unsigned b, const double* table) {
    if (a == 0 || b == 0) return 0;
    // One test for all three, so that their loads overlap.
    if (a + b < F_TABLE_SIZE) return table[a + b] - table[a] - table[b];
    return f(a + b, table) - f(a, table) - f(b, table);
}

// One column's share of u D(p || m) + v D(q || m), for counts a and b of rows with weights u, v.
__device__ inline double divergence_term(double a, double b, double u, double v) {
    constexpr double NEARLY_MINUS_ONE = -1 + 1.1102230246251565e-16;
    if (a + b == 0) return 0;
    const double gap = (a * v - b * u) / ((a + b) * u * v);
    return a * log1p(fmax(gap * v, NEARLY_MINUS_ONE)) + b * log1p(fmax(-gap * u, NEARLY_MINUS_ONE));
}

__device__ inline Score rounded(double score, double weight) {
    return score > fmax(ZERO_SCORE * weight, SMALLEST_SCORE) ? __float_as_uint((float)score) : 0;
}

// A sum of counts that can be taken from another without loss. The high parts are multiples of
// one unit, so they add exactly in any order; the low parts are too small for rounding to matter.
struct Tally {
    double high, low;

    __device__ void add(double count, double row_weight) {
        const double coarse = (count + 2 * row_weight) - 2 * row_weight;
        high += coarse;
        low += count - coarse;
    }
    __device__ Tally over_warp() const { return Tally{warp_sum(high), warp_sum(low)}; }
    __device__ double minus(Tally other) const { return (high - other.high) + (low - other.low); }
};

// The row against which others are scored, spread out by column.
template <class Count>
struct Subject {
    const Count* row;  // 0 in its own columns
    int stays, goes;   // its own columns, which the other rows still list apart; goes may be -1
    Count within;      // its count in them
    double weight;
    Tally outside;  // the sum of `row`
};

// Calls visit(column, count) for each slot of a row outside the subject's columns, and
// describes those in `at`, the warp's own part of shared memory.
template <class Layout, class Visit>
__device__ inline void walk(const Layout& model, const Subject<typename Layout::Count>& subject,
                            int row, Crossing<typename Layout::Count>& at, Visit visit) {
    const int lane = lane_index(), stays = subject.stays, goes = subject.goes;
    __syncwarp();  // the last reader of `at` is done
    if (lane < 2) {
        at.slot[lane] = -1;
        at.count[lane] = 0;
    }
    __syncwarp();  // it is reset before any lane fills it
    for (Span span = model.first(row); span.remaining > 0; span = model.next(span)) {
        if (lane >= span.remaining) continue;
        const i64 slot = span.slot + lane;
        const int column = model.column(span, lane);
        const auto count = model.counts[slot];
        if (lane == span.remaining - 1) at.last_slot = slot;
        if (column == stays || column == goes) {
            at.slot[column == goes] = slot;
            at.count[column == goes] = count;
        } else {
            visit(column, count);
        }
    }
    __syncwarp();  // `at` is complete, and no lane still reads the row
}

template <class Layout>
__device__ inline Score careful_score(const Layout& model,
                                      const Subject<typename Layout::Count>& subject, int other,
                                      Crossing<typename Layout::Count>& at) {
    const double u = subject.weight, v = model.weights[other];
    double sum = 0, only_theirs = 0;
    Tally shared = {0, 0};
    walk(model, subject, other, at, [&](int column, double b) {
        const double a = subject.row[column];
        if (a > 0 && b > 0) {
            sum += divergence_term(a, b, u, v);
            shared.add(a, u);
        } else {
            only_theirs += b;
        }
    });
    if (u == 0 || v == 0) return 0;
    // Three columns are left: the subject's own, and one for all that each row has alone. Three
    // lanes take one each, which costs the time of one.
    only_theirs = warp_sum(only_theirs);
    const double only_mine = fmax(subject.outside.minus(shared.over_warp()), 0.0);
    const int lane = lane_index();
    const double a = lane == 0 ? (double)subject.within : lane == 1 ? only_mine : 0.0;
    const double b = lane == 0 ? (double)(at.count[0] + at.count[1]) : lane == 2 ? only_theirs : 0.0;
    return rounded(warp_sum(sum + divergence_term(a, b, u, v)), u + v);
}

// Every lane gets the score, and `at` is left describing the other row.
template <class Layout>
__device__ inline Score score_pair(const Layout& model, const Subject<double>& subject, int other,
                                   Crossing<double>& at) {
    return careful_score(model, subject, other, at);
}

template <class Layout>
__device__ inline Score score_pair(const Layout& model, const Subject<unsigned>& subject, int other,
                                   Crossing<unsigned>& at) {
    const double* table = model.f_table;
    const unsigned* row = subject.row;
    double overlap = 0;
    walk(model, subject, other, at, [&](int column, unsigned count) {
        overlap += g(row[column], count, table);
    });
    overlap = warp_sum(overlap) + g(subject.within, at.count[0] + at.count[1], table);
    const unsigned u = (unsigned)subject.weight, v = (unsigned)model.weights[other];
    const double total = u + v, f_total = f(u + v, table);
    const double score = f_total - f(u, table) - f(v, table) - overlap;
    // The values of f add to at most 4 f(total) and are each good to 4e-16; the rest is summation.
    const double error = 2.5e-15 * f_total + (2e-15 + 1e-17 * model.first(other).remaining) * total;
    const Score low = rounded(score - error, total);
    if (low == rounded(score + error, total)) return low;
    return careful_score(model, subject, other, at);
}

// By a whole warp: the best of the pairs whose scores a row holds.
template <class Layout>
__device__ inline u64 best_in_row(const Layout& model, int row) {
    const int lane = lane_index();
    u64 key = NO_PAIR;
    for (Span span = model.first(row); span.remaining > 0; span = model.next(span))
        if (lane < span.remaining)
            key = lower(key, row_key(model.scores[span.slot + lane], model.column(span, lane)));
    return warp_min(key);
}
