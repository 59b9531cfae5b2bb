// A sub-batch on the device, and the two layouts of a model's count matrix.
//
// In both, a row is a sequence of slots, each with a column, a count and a score, and it is read one
// chunk of 32 slots at a time. Two connected states have a slot in each other's rows, even if one
// of the two counts is 0. The row that changed last holds the pair's score.

// Every kernel starts with these. `Merger` in merging.py allocates them in the same order.
#define BATCH_PARAMETERS(Count)                                                             \
    i64 *model_table, Count *weights, u64 *best, u64 *group_bests, int *chains, Count *counts,  \
        Score *scores, int *columns, unsigned *next_chunks, double *evidence, u64 *f_table
#define BATCH_ARGUMENTS \
    model_table, weights, best, group_bests, chains, counts, scores, columns, next_chunks, evidence, \
        f_table

enum Status { RUNNING = 0, FINISHED = 1, AT_THRESHOLD = 2 };

// A row of the model table.
struct ModelRow {
    i64 n_states, max_merges;
    i64 first_state;  // a multiple of 32
    i64 first_slot;   // a multiple of 32
    i64 n_merges, status;
    i64 work;      // chunks read by the merges so far
    i64 n_scored;  // pairs, of a merge that a launch left unfinished
};

// The best pair that a group of 32 rows holds.
struct alignas(16) GroupBest {
    u64 score_and_first;
    unsigned second;
    int is_stale;
};

// A model's slice of an array of the sub-batch. The array's address is a kernel parameter, which
// takes no register, and all slices share one `first`. No device has memory for 2^32 states or
// chunks.
template <class T>
struct Slice {
    T* all;
    unsigned first;

    __device__ T& operator[](int index) const { return all[first + index]; }
};

// A chunk, and where it lies in its row.
struct Chunk {
    unsigned index;  // counted through the sub-batch
    int offset;      // of its first slot within the row
    int remaining;   // slots of the row from there on

    __device__ i64 slot(int place) const { return (i64)index * WARP + place; }
};

__device__ inline int chunks_in(int length) { return (unsigned)(length + WARP - 1) / WARP; }

// Where a row meets the two states that are merging: index 0 for the one that stays.
template <class Count>
struct Crossing {
    i64 slot[2];  // -1 if it has none
    i64 last_slot;
    Count count[2];
};

template <class C>
struct Model {
    typedef C Count;

    ModelRow* table_row;
    int n;
    unsigned first_state, first_chunk;
    Slice<Count> weights;
    Slice<u64> best;  // each row's best pair
    Slice<GroupBest> group_bests;
    Slice<double> evidence;
    Count* counts;
    Score* scores;
    const u64* f_table;

    __device__ Model(int index, i64* model_table, Count* weights, u64* best, u64* group_bests,
                     Count* counts, Score* scores, double* evidence, const u64* f_table)
        : table_row(reinterpret_cast<ModelRow*>(model_table) + index),
          n((int)table_row->n_states),
          first_state((unsigned)table_row->first_state),
          first_chunk((unsigned)(table_row->first_slot / WARP)),
          weights{weights, first_state},
          best{best, first_state},
          group_bests{reinterpret_cast<GroupBest*>(group_bests), first_state / WARP},
          evidence{evidence, first_state},
          counts(counts),
          scores(scores),
          f_table(f_table) {}

    // Several warps may do this for rows of one group at once, hence the atomic.
    __device__ void set_best(int row, u64 key) const {
        best[row] = key;
        atomicExch(&group_bests[row / WARP].is_stale, 1);
    }
};

// n rows of n slots, each row padded to whole chunks. Columns are implicit.
template <class Count>
struct Dense : Model<Count> {
    __device__ Dense(int index, BATCH_PARAMETERS(Count))
        : Model<Count>(index, model_table, weights, best, group_bests, counts, scores, evidence, f_table) {}

    __device__ Chunk first(int row) const {
        return Chunk{this->first_chunk + (unsigned)row * chunks_in(this->n), 0, this->n};
    }
    __device__ Chunk next(Chunk chunk) const {
        return Chunk{chunk.index + 1, chunk.offset + WARP, chunk.remaining - WARP};
    }
    __device__ int column(Chunk chunk, int place) const { return chunk.offset + place; }
    __device__ Quad<int> columns_from(Chunk chunk, int place) const {
        const int column = chunk.offset + place;
        return Quad<int>{{column, column + 1, column + 2, column + 3}};
    }
    __device__ bool linked(i64 slot) const { return this->scores[slot] != UNLINKED; }

    __device__ void allot(const i64*) const {}
    // By a whole warp: make an empty row.
    __device__ void open_row(int row) const {
        for (Chunk chunk = first(row); chunk.remaining > 0; chunk = next(chunk)) {
            this->counts[chunk.slot(lane_index())] = 0;
            this->scores[chunk.slot(lane_index())] = UNLINKED;
        }
    }
    // The slot of a row's k-th link, before any merge.
    __device__ i64 first_place(int row, int, int column) const { return first(row).slot(column); }
    __device__ void put(i64 slot, int, Count count, Score score) const {
        this->counts[slot] = count;
        this->scores[slot] = score;
    }

    // By one lane: replace a row's links to the merging states by one to `stays`.
    __device__ void join_columns(int, const Crossing<Count>& at, int stays) const {
        put(at.slot[0], stays, at.count[0] + at.count[1], NOT_MINE);
        put(at.slot[1], 0, 0, UNLINKED);
    }

    // By one lane: prepare row `stays` for `length` links, which include all that it has now.
    __device__ void join_rows(int stays, int goes, int) const {
        put(first(stays).slot(goes), 0, 0, UNLINKED);
    }
    // The slot for a link of the joined row; `chunk` has been advanced once per 32 links.
    __device__ i64 place(int row, Chunk, int column) const { return first(row).slot(column); }
};

// Each row is a chain of chunks. A merged row never has more links than its two parents
// together, so it takes over their chains, and nothing is ever allocated.
template <class Count>
struct Chunked : Model<Count> {
    struct Chain {
        unsigned head, tail;
        int length;
    };
    Slice<Chain> rows;
    int* columns;
    unsigned* next_chunks;

    __device__ Chunked(int index, BATCH_PARAMETERS(Count))
        : Model<Count>(index, model_table, weights, best, group_bests, counts, scores, evidence, f_table),
          rows{reinterpret_cast<Chain*>(chains), this->first_state},
          columns(columns),
          next_chunks(next_chunks) {}

    __device__ Chunk first(int row) const { return Chunk{rows[row].head, 0, rows[row].length}; }
    __device__ Chunk next(Chunk chunk) const {
        return Chunk{next_chunks[chunk.index], chunk.offset + WARP, chunk.remaining - WARP};
    }
    __device__ int column(Chunk chunk, int place) const { return columns[chunk.slot(place)]; }
    __device__ Quad<int> columns_from(Chunk chunk, int place) const {
        return quad_at(columns + chunk.slot(place));
    }
    __device__ bool linked(i64) const { return true; }

    // By one warp: give the rows their chunks, one row after another.
    __device__ void allot(const i64* starts) const {
        RunningSum taken = {this->first_chunk};
        for (int row = lane_index(); row - lane_index() < this->n; row += WARP) {
            const int length = row < this->n ? (int)(starts[row + 1] - starts[row]) : 0;
            const unsigned head = (unsigned)taken.add(chunks_in(length));
            rows[row] = Chain{head, head + chunks_in(length) - 1, length};
        }
    }
    __device__ void open_row(int row) const {
        for (int k = lane_index(); k < chunks_in(rows[row].length); k += WARP)
            next_chunks[rows[row].head + k] = rows[row].head + k + 1;
    }
    __device__ i64 first_place(int row, int k, int) const { return first(row).slot(k); }
    __device__ void put(i64 slot, int column, Count count, Score score) const {
        columns[slot] = column;
        this->counts[slot] = count;
        this->scores[slot] = score;
    }

    __device__ void join_columns(int row, const Crossing<Count>& at, int stays) const {
        const bool both = at.slot[0] >= 0 && at.slot[1] >= 0;
        put(at.slot[0] >= 0 ? at.slot[0] : at.slot[1], stays, at.count[0] + at.count[1], NOT_MINE);
        if (both) {  // the last link, which may be the one just written, fills the hole
            const i64 last = at.last_slot;
            put(at.slot[1], columns[last], this->counts[last], this->scores[last]);
            rows[row].length -= 1;
        }
    }

    __device__ void join_rows(int stays, int goes, int length) const {
        next_chunks[rows[stays].tail] = rows[goes].head;
        rows[stays].tail = rows[goes].tail;
        rows[stays].length = length;
    }
    __device__ i64 place(int, Chunk chunk, int) const { return chunk.slot(lane_index()); }
};
