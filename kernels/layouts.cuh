// A batch on the device, and the two layouts of a model's count matrix.
//
// In both, a row is a run of slots, each with a column, a count and a score, and a warp reads it
// one Span of 32 slots at a time. Two connected states have a slot in each other's rows, even if
// one of the two counts is 0. The row that changed last holds the pair's score.

// Every kernel starts with these. `DeviceBatch` in batch.py allocates them in the same order.
#define BATCH_PARAMETERS(Count)                                                               \
    i64 *model_table, double *weights, u64 *best, int *leaders, int *chains, Count *counts,   \
        Score *scores, int *columns, int *next_blocks, double *evidence,                      \
        const double *f_table
#define BATCH_ARGUMENTS \
    model_table, weights, best, leaders, chains, counts, scores, columns, next_blocks, evidence, f_table

enum Status { RUNNING = 0, FINISHED = 1, AT_THRESHOLD = 2 };

// A row of the model table.
struct Entry {
    i64 n_states, max_merges;
    i64 first_state;  // a multiple of 32
    i64 first_slot;   // a multiple of 32
    i64 n_merges, status;
};

struct Span {
    i64 slot;       // of lane 0
    int offset;     // of that slot within its row
    int remaining;  // slots of the row from there on
};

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

    Entry* entry;
    int n;
    double* weights;
    u64* best;     // each row's best pair
    int* leaders;  // of each 32 rows, the one with the best pair; -1 if that must be found again
    Count* counts;
    Score* scores;
    double* evidence;
    const double* f_table;

    __device__ Model(int index, i64* model_table, double* all_weights, u64* all_best,
                     int* all_leaders, Count* all_counts, Score* all_scores, double* all_evidence,
                     const double* table)
        : entry(reinterpret_cast<Entry*>(model_table) + index),
          n((int)entry->n_states),
          weights(all_weights + entry->first_state),
          best(all_best + entry->first_state),
          leaders(all_leaders + entry->first_state / WARP),
          counts(all_counts + entry->first_slot),
          scores(all_scores + entry->first_slot),
          evidence(all_evidence + entry->first_state),
          f_table(table) {}

    // Several warps may do this for rows of one group at once, hence the atomic.
    __device__ void set_best(int row, u64 key) const {
        best[row] = key;
        atomicExch(&leaders[row / WARP], -1);
    }
};

// n rows of n slots, each row padded to whole spans. Columns are implicit.
template <class Count>
struct Dense : Model<Count> {
    __device__ Dense(int index, BATCH_PARAMETERS(Count))
        : Model<Count>(index, model_table, weights, best, leaders, counts, scores, evidence, f_table) {}

    __device__ Span first(int row) const {
        return Span{(i64)row * ((this->n + WARP - 1) / WARP * WARP), 0, this->n};
    }
    __device__ Span next(Span span) const {
        return Span{span.slot + WARP, span.offset + WARP, span.remaining - WARP};
    }
    __device__ int column(Span span, int lane) const { return span.offset + lane; }
    __device__ bool linked(i64 slot) const { return this->scores[slot] != UNLINKED; }

    // By a whole warp: make an empty row.
    __device__ void open_row(int row) const {
        for (Span span = first(row); span.remaining > 0; span = next(span)) {
            this->counts[span.slot + lane_index()] = 0;
            this->scores[span.slot + lane_index()] = UNLINKED;
        }
    }
    // The slot of a row's k-th link, before any merge.
    __device__ i64 first_place(int row, int, int column) const { return first(row).slot + column; }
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
        put(first(stays).slot + goes, 0, 0, UNLINKED);
    }
    // The slot for a link of the joined row; `span` has been advanced once per 32 links.
    __device__ i64 place(int row, Span, int column) const { return first(row).slot + column; }
};

// Each row is a chain of 32-slot blocks. A merged row never has more links than its two parents
// together, so it takes over their chains, and nothing is ever allocated.
template <class Count>
struct Blocked : Model<Count> {
    struct Chain {
        int head, tail, length;
    };
    Chain* rows;
    int* columns;
    int* next_blocks;

    __device__ Blocked(int index, BATCH_PARAMETERS(Count))
        : Model<Count>(index, model_table, weights, best, leaders, counts, scores, evidence, f_table),
          rows(reinterpret_cast<Chain*>(chains) + this->entry->first_state),
          columns(columns + this->entry->first_slot),
          next_blocks(next_blocks + this->entry->first_slot / WARP) {}

    __device__ Span first(int row) const {
        return Span{(i64)rows[row].head * WARP, 0, rows[row].length};
    }
    __device__ Span next(Span span) const {
        return Span{(i64)next_blocks[span.slot / WARP] * WARP, span.offset + WARP,
                    span.remaining - WARP};
    }
    __device__ int column(Span span, int lane) const { return columns[span.slot + lane]; }
    __device__ bool linked(i64) const { return true; }

    // The host has laid the rows out one after another, and filled in `rows`.
    __device__ void open_row(int row) const {
        for (int block = rows[row].head + lane_index(); block <= rows[row].tail; block += WARP)
            next_blocks[block] = block + 1;
    }
    __device__ i64 first_place(int row, int k, int) const { return first(row).slot + k; }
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
        next_blocks[rows[stays].tail] = rows[goes].head;
        rows[stays].tail = rows[goes].tail;
        rows[stays].length = length;
    }
    __device__ i64 place(int, Span span, int) const { return span.slot + lane_index(); }
};
