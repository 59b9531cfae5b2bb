// CUDA's integer atomics, which order no other memory.
#define atomicExch(address, value) __atomic_exchange_n(address, value, __ATOMIC_RELAXED)
#define atomicAdd(address, value) __atomic_fetch_add(address, value, __ATOMIC_RELAXED)  // integers only
#define __ldcg(address) __atomic_load_n(address, __ATOMIC_RELAXED)  // reads where the atomics act

template <class T>
T atomicCAS(T* address, T expected, T value) {
    __atomic_compare_exchange_n(address, &expected, value, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED);
    return expected;
}

template <class T>
T atomicMin(T* address, T value) {
    T old = __ldcg(address);
    while (value < old) {
        const T found = atomicCAS(address, old, value);
        if (found == old) break;
        old = found;
    }
    return old;
}
