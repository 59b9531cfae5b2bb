// How a warp shares out its work on up to 32 rows.
//
// Each lane has a row of its own, and does all the scalar work on it. Only the walk along the row
// is handed to a team of 8 lanes, which read 4 slots each at a time. So a warp has four rows under
// way, 16 bytes arrive with every load, and a sum takes three steps for four rows.

constexpr int TEAM = 8;
constexpr int TEAMS = WARP / TEAM;
constexpr int QUAD = WARP / TEAM;
constexpr int NO_ITEM = -1;

__device__ inline int team_index() { return threadIdx.x % WARP / TEAM; }
__device__ inline int member_index() { return threadIdx.x % TEAM; }

// This thread's item when consecutive items go to different warps, so that all warps get as many.
__device__ inline int interleaved_index() { return lane_index() * warp_count() + warp_index(); }

template <class T>
struct alignas(16) Quad {
    T at[QUAD];
};

template <class T>
__device__ inline Quad<T> quad_at(const T* first) {
    return *reinterpret_cast<const Quad<T>*>(first);
}

__device__ inline Pair from_lane(Pair pair, int lane) {
    return Pair{from_lane(pair.score_and_first, lane), from_lane(pair.second, lane)};
}

// By a whole warp: this lane's place among `lanes` by falling size. Sizes from 31 up count as one.
__device__ inline int rank_by_size(unsigned lanes, int size) {
    size = lower(size, 31);
    unsigned larger = 0, equal = lanes;
    for (int bit = 16; bit > 0; bit /= 2) {
        const unsigned with_bit = __ballot_sync(ALL_LANES, size & bit);
        if (!(size & bit)) larger |= equal & with_bit;
        equal &= size & bit ? with_bit : ~with_bit;
    }
    return __popc(larger) + count_below(equal);
}

// By a whole warp: each lane that has an item gets the result of work(item, lane), as a team found
// it, and the others keep `result`. All lanes call `work` together, an idle team with NO_ITEM. The
// teams of one turn wait for the slowest, so they take items of like size.
template <class Result, class Work>
__device__ inline Result by_teams(int item, int size, Result result, Work work) {
    const unsigned owners = __ballot_sync(ALL_LANES, item != NO_ITEM);
    if (owners == 0) return result;
    int place = rank_by_size(owners, size);  // in the queue, whose first four are served in a turn
    if (item == NO_ITEM) place = -1;
    unsigned served = owners;  // by this lane's team, in one turn or another
    for (int bit = 1; bit < TEAMS; bit *= 2) {
        const unsigned with_bit = __ballot_sync(ALL_LANES, place & bit);
        served &= team_index() & bit ? with_bit : ~with_bit;
    }
    for (;; place -= TEAMS) {
        const unsigned in_front = __ballot_sync(ALL_LANES, 0 <= place && place < TEAMS);
        if (in_front == 0) return result;
        const int owner = WARP - 1 - __clz(in_front & served);  // -1 if there is none
        const int offered = from_lane(item, owner);
        const Result of_my_team = work(owner < 0 ? NO_ITEM : offered, owner & (WARP - 1));
        const Result found = from_lane(of_my_team, place * TEAM);
        if (0 <= place && place < TEAMS) result = found;
    }
}
