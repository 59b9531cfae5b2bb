// The scores of up to 32 pairs by one warp: a lane to a pair, and a team to each walk along a row.
//
// Whole counts first try, in fixed point,
//     score = g(u, v) - sum over shared columns of g(a, b).
// That difference loses digits. It is accepted only if its whole error interval rounds to one
// float; otherwise, and for fractional counts, a team finds the precise score.

// How far along a row the subject's two columns lie; -1 for one that the row does not have.
struct Marks {
    int offset[2];
};

// By a team: calls visit(columns, values, chunk) for this member's quad of each chunk of a row, with
// n for the columns past its end. The next quad is on its way meanwhile.
template <class Layout, class T, class Visit>
__device__ inline void walk(const Layout& model, int row, const T* all_values, Visit visit) {
    const int place = QUAD * member_index();
    Chunk chunk = first_or_none(model, row), ahead = chunk;
    Quad<int> next_columns = {};
    Quad<T> next_values = {};
    auto fetch = [&] {
        if (place >= ahead.remaining) return;
        next_columns = model.columns_from(ahead, place);
        next_values = quad_at(all_values + ahead.slot(place));
        ahead = model.next(ahead);
    };
    for (fetch(); place < chunk.remaining;) {
        Quad<int> columns = next_columns;
        const Quad<T> values = next_values;
        const Chunk next_chunk = ahead;
        fetch();
        for (int k = 1; k < QUAD; ++k)
            if (k >= chunk.remaining - place) columns.at[k] = model.n;
        visit(columns, values, chunk);
        chunk = next_chunk;
    }
}

// By a team: a walk over a row's counts that also notes the subject's columns in `marks`.
template <class Layout, class Count, class Visit>
__device__ inline void walk_and_mark(const Layout& model, const Subject<Count>& subject, int row,
                                     Marks& marks, Visit visit) {
    const int stays = subject.stays, goes = subject.goes;
    int at_stays = -1, at_goes = -1;
    walk(model, row, model.counts, [&](Quad<int> columns, Quad<Count> counts, Chunk chunk) {
        for (int k = 0; k < QUAD; ++k) {
            if (columns.at[k] == stays) at_stays = chunk.offset + k;
            if (columns.at[k] == goes) at_goes = chunk.offset + k;
        }
        visit(columns, counts, chunk);
    });
    if (at_stays >= 0) marks.offset[0] = at_stays + QUAD * member_index();
    if (at_goes >= 0) marks.offset[1] = at_goes + QUAD * member_index();
}

// By one lane: from a row's marks to its slots.
template <class Layout>
__device__ inline auto crossing_of(const Layout& model, int row, Marks marks) {
    Crossing<typename Layout::Count> at = {{-1, -1}, -1, {0, 0}};
    for (Chunk chunk = model.first(row); chunk.remaining > 0; chunk = model.next(chunk)) {
        for (int side = 0; side < 2; ++side)
            if (marks.offset[side] >= chunk.offset)
                at.slot[side] = chunk.slot(marks.offset[side] - chunk.offset);
        at.last_slot = chunk.slot(chunk.remaining - 1);
    }
    for (int side = 0; side < 2; ++side)
        if (at.slot[side] >= 0) at.count[side] = model.counts[at.slot[side]];
    return at;
}

// By a team: the sum of g over the columns that a row shares with the subject, its own aside.
template <class Layout>
__device__ inline Fixed overlap_with(const Layout& model, const Subject<unsigned>& subject, int row,
                                     Marks& marks) {
    const unsigned* spread = subject.row;
    const int place = QUAD * member_index();
    Fixed sum = 0;
    walk_and_mark(model, subject, row, marks, [&](Quad<int> columns, Quad<unsigned> b, Chunk chunk) {
        Quad<unsigned> a;
        unsigned all_bits = 0;
        for (int k = 0; k < QUAD; ++k) {
            a.at[k] = spread[columns.at[k]];
            if (a.at[k] == 0) b.at[k] = 0;
            all_bits |= a.at[k] + b.at[k];
        }
        if (all_bits < F_TABLE_SIZE) {  // one test for all twelve loads, so that they overlap
            for (int k = 0; k < QUAD; ++k) sum += tabled_g(a.at[k], b.at[k], model.f_table);
            return;
        }
#pragma unroll 1
        for (int k = place; k < lower(place + QUAD, chunk.remaining); ++k)
            sum += fixed_g(spread[model.column(chunk, k)], model.counts[chunk.slot(k)], model.f_table);
    });
    return sum_over<TEAM>(sum);
}

// The walk for fractional counts only finds the marks.
template <class Layout>
__device__ inline Fixed overlap_with(const Layout& model, const Subject<double>& subject, int row,
                                     Marks& marks) {
    walk_and_mark(model, subject, row, marks, [](Quad<int>, Quad<double>, Chunk) {});
    return 0;
}

constexpr Score IN_DOUBT = 0xffffffffu;

// By one lane: the score, if every value that the table's errors allow gives the same.
__device__ inline Score table_score(const Subject<unsigned>& subject, unsigned v,
                                    unsigned into_subject, Fixed overlap, int length,
                                    const Fixed* table) {
    const unsigned u = subject.weight;
    const Fixed total = u + v;
    // The score is at most g(u, v), which has not wrapped if either of these holds.
    if (total >= 1u << 24 && lower(u, v) >= 1u << 20) return IN_DOUBT;
    overlap += fixed_g(subject.within, into_subject, table);
    const Fixed score = fixed_g(u, v, table) - overlap;
    // The values of f add to at most 4 f(total) < 89 total, and each is good to 3.4e-16 of itself:
    // 0.034 units a count, and as much again is left for the precise score's own error. Each g
    // also has three roundings of half a unit.
    const Fixed error = total / 16 + 2 * (length + 2);
    // ZERO_SCORE is 1.0995 units a count. Near it the interval is far too wide for one float.
    const Fixed high = score + error;
    if (high <= total) return 0;
    const float rounded = (float)high;
    if (rounded != (float)(score - error)) return IN_DOUBT;
    return __float_as_uint(rounded * (float)FIXED_STEP);
}

__device__ inline Score table_score(const Subject<double>&, double, double, Fixed, int,
                                    const Fixed*) {
    return IN_DOUBT;
}

// By a whole warp: each lane's score against the row `other`, unless that is NO_ITEM. `all_marks` has
// an element for each thread of the thread block. On the way the lane calls update(crossing), which
// may join the subject's two columns in that row.
template <class Layout, class Count, class Mend>
__device__ inline Score score_pairs(const Layout& model, const Subject<Count>& subject, int other,
                                    Marks* all_marks, Mend update) {
    const int length = first_or_none(model, other).remaining;
    const Count weight = other == NO_ITEM ? 0 : model.weights[other];
    all_marks[threadIdx.x] = Marks{{-1, -1}};
    __syncwarp();  // the marks are blank before a team sets them
    const Fixed overlap = by_teams(other, chunks_in(length), Fixed{}, [&](int row, int owner) {
        return overlap_with(model, subject, row, all_marks[warp_index() * WARP + owner]);
    });
    __syncwarp();  // the marks are set, and no team still reads a row
    Score score = 0;
    if (other != NO_ITEM) {
        const auto at = crossing_of(model, other, all_marks[threadIdx.x]);
        update(at);
        score = table_score(subject, weight, at.count[0] + at.count[1], overlap, length,
                            model.f_table);
    }
    __syncwarp();  // the rows are mended before teams read them again
    return by_teams(score == IN_DOUBT ? other : NO_ITEM, chunks_in(length), score,
                    [&](int row, int) { return precise_score(model, subject, row); });
}

// By a team: the best of the pairs whose scores a row holds.
template <class Layout>
__device__ inline u64 best_in_row(const Layout& model, int row) {
    u64 key = NO_PAIR;
    walk(model, row, model.scores, [&](Quad<int> columns, Quad<Score> scores, Chunk) {
        for (int k = 0; k < QUAD; ++k)
            if (columns.at[k] != model.n) key = lower(key, row_key(scores.at[k], columns.at[k]));
    });
    return min_over<TEAM>(key);
}
