// CUDA's integer atomics, which order no other memory.
#define atomicExch(address, value) __atomic_exchange_n(address, value, __ATOMIC_RELAXED)
#define atomicAdd(address, value) __atomic_fetch_add(address, value, __ATOMIC_RELAXED)  // integers only
