// The transpose of `left`, times a replicate's counts, times `right`. Each element is one thread's
// sum in a fixed order, and neighbouring threads read neighbouring columns.

// A thread to an element of the (n, right_width) product of the counts and `right`.
template <class Value>
__global__ void multiply_right(int n, const i64* starts, const int* targets, i64 n_entries,
                               const Value* values, int right_width, const double* right,
                               double* products) {
    const i64 size = (i64)n * right_width;
    values = own_slice(values, n_entries);
    products = own_slice(products, size);
    for (i64 element = grid_thread(); element < size; element += grid_threads()) {
        const int row = (int)(element / right_width), column = (int)(element % right_width);
        double sum = 0;
        for (i64 entry = starts[row]; entry < starts[row + 1]; ++entry)
            sum += values[entry] * right[(i64)targets[entry] * right_width + column];
        products[element] = sum;
    }
}

// A thread to an element of the (left_width, right_width) result.
__global__ void multiply_left(int n, int left_width, const double* left, int right_width,
                              const double* products, double* results) {
    const i64 size = (i64)left_width * right_width;
    products = own_slice(products, (i64)n * right_width);
    results = own_slice(results, size);
    for (i64 element = grid_thread(); element < size; element += grid_threads()) {
        const int a = (int)(element / right_width), b = (int)(element % right_width);
        double sum = 0;
        for (i64 row = 0; row < n; ++row) sum += left[row * left_width + a] * products[row * right_width + b];
        results[element] = sum;
    }
}
