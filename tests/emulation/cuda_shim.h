// Gives the CUDA words that the kernels use their meaning, on top of a scheduler that supplies
// `this_thread` and `meet`: fibers.h for speed, or threads.h for the sanitizers.
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>

namespace emulation {

struct Index {
    unsigned x, y, z;
};

struct Launch {
    Index grid;
    unsigned block_threads, shared_bytes;
    void (*call)(void**);
    void** arguments;
};

struct Thread {
    Index thread, block, block_size, grid_size;
    unsigned long long (*mailboxes)[32];  // the warp's; two, so a fast lane overwrites nothing
    unsigned exchanges;
};

enum Meeting { BLOCK_BARRIER, WARP_BARRIER, WARP_EXCHANGE, EXIT };

inline thread_local Thread* this_thread;
void meet(Meeting kind, int line);

// Exactly the launch's size, so that AddressSanitizer knows its end, and never blank.
inline void* fresh_shared_memory(unsigned bytes) {
    return std::memset(std::malloc(bytes), 0xA5, bytes);
}

// An exchange orders no other memory, on a GPU or here, so it uses relaxed atomics only.
inline const unsigned long long* exchange(unsigned mask, unsigned long long bits, int line) {
    if (mask != 0xffffffffu) std::abort();  // partial masks are not emulated
    unsigned long long* mailbox = this_thread->mailboxes[this_thread->exchanges++ % 2];
    __atomic_store_n(&mailbox[this_thread->thread.x % 32], bits, __ATOMIC_RELAXED);
    meet(WARP_EXCHANGE, line);
    return mailbox;
}

template <class To, class From>
To same_bits(From value) {
    To result{};
    std::memcpy(&result, &value, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
    return result;
}

template <class T>
T shuffle_xor(unsigned mask, T value, int distance, int line) {
    const auto* mailbox = exchange(mask, same_bits<unsigned long long>(value), line);
    const unsigned source = (this_thread->thread.x % 32) ^ distance;
    return same_bits<T>(__atomic_load_n(&mailbox[source], __ATOMIC_RELAXED));
}

template <class T>
T shuffle(unsigned mask, T value, int source, int line) {
    const auto* mailbox = exchange(mask, same_bits<unsigned long long>(value), line);
    return same_bits<T>(__atomic_load_n(&mailbox[source & 31], __ATOMIC_RELAXED));
}

inline unsigned ballot(unsigned mask, bool vote, int line) {
    const auto* mailbox = exchange(mask, vote, line);
    unsigned votes = 0;
    for (int lane = 0; lane < 32; ++lane)
        votes |= (unsigned)__atomic_load_n(&mailbox[lane], __ATOMIC_RELAXED) << lane;
    return votes;
}

inline int leading_zeros(unsigned bits) { return bits ? __builtin_clz(bits) : 32; }

}  // namespace emulation

#define __global__
#define __device__
#define __launch_bounds__(threads, blocks)
#define __maxnreg__(registers)
#define threadIdx (emulation::this_thread->thread)
#define blockIdx (emulation::this_thread->block)
#define blockDim (emulation::this_thread->block_size)
#define gridDim (emulation::this_thread->grid_size)
#define __syncthreads() emulation::meet(emulation::BLOCK_BARRIER, __LINE__)
#define __syncwarp() emulation::meet(emulation::WARP_BARRIER, __LINE__)
#define __shfl_xor_sync(mask, value, distance) emulation::shuffle_xor(mask, value, distance, __LINE__)
#define __shfl_sync(mask, value, source) emulation::shuffle(mask, value, source, __LINE__)
#define __ballot_sync(mask, vote) emulation::ballot(mask, vote, __LINE__)
#define __umul64hi(a, b) (unsigned long long)((unsigned __int128)(a) * (b) >> 64)
#define __popc __builtin_popcount
#define __ffs __builtin_ffs
#define __clz emulation::leading_zeros
#define __double_as_longlong emulation::same_bits<long long, double>
#define __longlong_as_double emulation::same_bits<double, long long>
#define __float_as_uint emulation::same_bits<unsigned, float>
#define __uint_as_float emulation::same_bits<float, unsigned>

// `extern __shared__ double shared_memory[];` then declares a pointer to this block's memory.
#define __shared__ thread_local
#define shared_memory (*block_shared_memory)
thread_local double (*block_shared_memory)[];
