// Runs every CUDA thread as a real thread, two blocks at a time, for the sanitizers.
//
// The barrier is built from relaxed atomics and fences, which ThreadSanitizer does not take for
// synchronisation. It is told only of __syncthreads and __syncwarp, so code that leans on a shuffle
// to order memory, which CUDA does not promise, is reported as a race.
#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <climits>
#include <thread>
#include <vector>

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#else
inline void __tsan_acquire(void*) {}
inline void __tsan_release(void*) {}
#endif

namespace emulation {

struct Barrier {
    unsigned arrived = 0, round = 0;
    long tokens[2];  // alternating, so that a fast thread's next round is not seen in this one

    void wait(unsigned count, bool orders_memory) {
        const unsigned mine = __atomic_load_n(&round, __ATOMIC_RELAXED);
        if (orders_memory) __tsan_release(&tokens[mine % 2]);
        __atomic_thread_fence(__ATOMIC_SEQ_CST);
        if (__atomic_add_fetch(&arrived, 1, __ATOMIC_RELAXED) == count) {
            __atomic_store_n(&arrived, 0, __ATOMIC_RELAXED);
            __atomic_thread_fence(__ATOMIC_SEQ_CST);
            __atomic_store_n(&round, mine + 1, __ATOMIC_RELAXED);
            syscall(SYS_futex, &round, FUTEX_WAKE_PRIVATE, INT_MAX, nullptr, nullptr, 0);
        }
        while (__atomic_load_n(&round, __ATOMIC_RELAXED) == mine)
            syscall(SYS_futex, &round, FUTEX_WAIT_PRIVATE, mine, nullptr, nullptr, 0);
        __atomic_thread_fence(__ATOMIC_SEQ_CST);
        if (orders_memory) __tsan_acquire(&tokens[mine % 2]);
    }
};

struct Block {
    Barrier all, warps[32];
    unsigned long long mailboxes[32][2][32];
    void* shared;
};

inline thread_local Block* this_block;

void meet(Meeting kind, int) {
    if (kind == BLOCK_BARRIER) this_block->all.wait(this_thread->block_size.x, true);
    else this_block->warps[this_thread->thread.x / 32].wait(32, kind == WARP_BARRIER);
}

inline int run(const Launch& launch) {
    const unsigned blocks = launch.grid.x * launch.grid.y;
    for (unsigned first = 0; first < blocks; first += 2) {
        std::vector<Block> wave(first + 1 < blocks ? 2 : 1);
        std::vector<std::thread> threads;
        for (unsigned b = 0; b < wave.size(); ++b) {
            Block& block = wave[b];
            block.shared = fresh_shared_memory(launch.shared_bytes);
            const Index place = {(first + b) % launch.grid.x, (first + b) / launch.grid.x, 0};
            for (unsigned i = 0; i < launch.block_threads; ++i)
                threads.emplace_back([&launch, &block, place, i] {
                    Thread thread = {{i, 0, 0}, place, {launch.block_threads, 1, 1}, launch.grid,
                                     block.mailboxes[i / 32], 0};
                    this_thread = &thread;
                    this_block = &block;
                    block_shared_memory = static_cast<double(*)[]>(block.shared);
                    launch.call(launch.arguments);
                });
        }
        for (std::thread& thread : threads) thread.join();
        for (Block& block : wave) std::free(block.shared);
    }
    return 0;
}

}  // namespace emulation
