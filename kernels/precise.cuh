// The log Bayes factor of one pair as a sum of terms that are not negative, by one team. It
// serves fractional counts, and whole ones where the table's score is in doubt.

constexpr double ZERO_SCORE = 1e-12;
constexpr double SMALLEST_SCORE = 1.1754943508222875e-38;  // 2^-126; -ftz flushes anything less

// A sum of counts that can be taken from another without loss, as whole counts always can.
template <class Count>
struct ExactSum {
    Count sum;

    __device__ void add(Count count, Count) { sum += count; }
    template <int LANES>
    __device__ ExactSum over() const { return ExactSum{sum_over<LANES>(sum)}; }
    __device__ Count minus(ExactSum other) const { return sum - other.sum; }
};

// The high parts are multiples of one unit, so they add exactly in any order; the low parts are
// too small for rounding to matter.
template <>
struct ExactSum<double> {
    double high, low;

    __device__ void add(double count, double row_weight) {
        const double coarse = (count + 2 * row_weight) - 2 * row_weight;
        high += coarse;
        low += count - coarse;
    }
    template <int LANES>
    __device__ ExactSum over() const { return ExactSum{sum_over<LANES>(high), sum_over<LANES>(low)}; }
    __device__ double minus(ExactSum other) const {
        return fmax((high - other.high) + (low - other.low), 0.0);
    }
};

// The subject is the row against which others are scored. It is spread out by column.
template <class Count>
struct Subject {
    Count* row;       // 0 in its own columns, and in column n
    int stays, goes;  // its own columns, which the other rows still list apart; goes may be -1
    Count within;     // its count in them
    Count weight;
    ExactSum<Count> outside;  // the sum of `row`
};

// (1 + x) ln(1 + x) - x. With z = x / (2 + x), ln(1 + x) is 2 (z + z^3/3 + z^5/5 + ...), whose
// first term cancels against x on paper. Far from 0 the same series gives the logarithm of what
// is left of 1 + x without its power of two, so the lanes of a warp do not part.
__device__ inline double phi(double x) {
    constexpr double LN_2 = 0.6931471805599453, ROOT_OF_HALF = 0.7071067811865476;
    const double ratio = 1 + x;
    if (ratio <= 0) return 1;
    const i64 bits = __double_as_longlong(ratio);
    const i64 power = (bits - __double_as_longlong(ROOT_OF_HALF)) >> 52;
    const double near_zero = power == 0 ? x : __longlong_as_double(bits - power * (1ll << 52)) - 1;
    const double z = near_zero / (2 + near_zero), square = z * z;  // |z| < 0.172
    double tail = 2.0 / 21;
#pragma unroll
    for (int odd = 19; odd >= 3; odd -= 2) tail = tail * square + 2.0 / odd;
    tail *= square * z;
    return power == 0 ? x * z + ratio * tail : ratio * ((int)power * LN_2 + (2 * z + tail)) - x;
}

// One column's share of u D(p || m) + v D(q || m), times u + v, for counts a and b of rows with
// weights u and v.
__device__ inline double divergence_term(double a, double b, double u, double v) {
    const double both = a + b;
    if (both * u == 0 || both * v == 0) return 0;
    const double product = b * u;
    const double gap = fma(a, v, -product) - fma(b, u, -product);  // a v - b u, to the last digits
    double sum = 0;
#pragma unroll 1
    for (int side = 0; side < 2; ++side) {  // one after the other, which takes fewer registers
        const double scale = both * (side == 0 ? u : v);
        sum += scale * phi((side == 0 ? gap : -gap) / scale);
    }
    return sum;
}

template <class Layout>
__device__ inline Chunk first_or_none(const Layout& model, int row) {
    return row == NO_ITEM ? Chunk{0, 0, 0} : model.first(row);
}

template <class Layout>
__device__ inline Score precise_score(const Layout& model,
                                      const Subject<typename Layout::Count>& subject, int other) {
    typedef typename Layout::Count Count;
    const int member = member_index();
    const Count u = subject.weight, v = other == NO_ITEM ? 0 : model.weights[other];
    double sum = 0;
    Count into_subject = 0, only_theirs = 0;
    ExactSum<Count> shared = {};
    for (Chunk chunk = first_or_none(model, other); chunk.remaining > 0; chunk = model.next(chunk)) {
#pragma unroll 1
        for (int place = member; place < lower(WARP, chunk.remaining); place += TEAM) {
            const int column = model.column(chunk, place);
            const Count a = subject.row[column], b = model.counts[chunk.slot(place)];
            if (column == subject.stays || column == subject.goes) {
                into_subject += b;
            } else if (a > 0 && b > 0) {
                sum += divergence_term(a, b, u, v);
                shared.add(a, u);
            } else {
                only_theirs += b;
            }
        }
    }
    // Three columns are left: the subject's own, and one for all that each row has alone. Three
    // members take one each, which costs the time of one.
    into_subject = sum_over<TEAM>(into_subject);
    only_theirs = sum_over<TEAM>(only_theirs);
    const Count only_mine = subject.outside.minus(shared.template over<TEAM>());
    const Count a = member == 0 ? subject.within : member == 1 ? only_mine : 0;
    const Count b = member == 0 ? into_subject : member == 2 ? only_theirs : 0;
    sum = sum_over<TEAM>(sum + divergence_term(a, b, u, v));
    const double score = sum > 0 ? sum / (u + v) : 0.0;
    return score > fmax(ZERO_SCORE * (u + v), SMALLEST_SCORE) ? __float_as_uint((float)score) : 0;
}
