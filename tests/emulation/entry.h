// Comes after the kernel text and a list of its instances, EMULATED_KERNELS. Lets Python ask for a
// kernel's parameter types and launch it: as a library, or as a program that works on a file.
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

namespace emulation {

// As NumPy names it, with a star for a pointer.
template <class Parameter>
std::string type_name() {
    using T = std::remove_cv_t<std::remove_pointer_t<Parameter>>;
    static_assert(std::is_arithmetic_v<T>);
    const char* kind = std::is_floating_point_v<T> ? "f" : std::is_signed_v<T> ? "i" : "u";
    return kind + std::to_string(sizeof(T)) + (std::is_pointer_v<Parameter> ? "* " : " ");
}

template <class... Parameters, std::size_t... I>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(arguments[I])...);
}

struct Kernel {
    std::string signature;
    void (*call)(void**);
};

template <auto kernel, class... Parameters>
Kernel describe(void (*)(Parameters...)) {
    return {(type_name<Parameters>() + ...),
            [](void** arguments) { call(kernel, arguments, std::index_sequence_for<Parameters...>()); }};
}

#define KERNEL(...) emulation::describe<&__VA_ARGS__>(&__VA_ARGS__),
static const Kernel kernels[] = {EMULATED_KERNELS};

}  // namespace emulation

extern "C" const char* signature(int kernel) { return emulation::kernels[kernel].signature.c_str(); }

// shape: grid x, grid y, threads per block, bytes of shared memory.
extern "C" int launch(int kernel, const unsigned* shape, void** arguments) {
    return emulation::run(
        {{shape[0], shape[1], 1}, shape[2], shape[3], emulation::kernels[kernel].call, arguments});
}

#ifdef AS_PROGRAM
// Standard input: kernel, shape and number of arguments; then for each argument whether it is a
// pointer, its size and its bytes. Standard output: the bytes behind each pointer, afterwards.
int main() {
    auto read = [](void* target, std::size_t bytes) {
        if (std::fread(target, 1, bytes, stdin) != bytes) std::abort();
    };
    unsigned head[6];
    read(head, sizeof head);
    struct Argument {
        std::uint64_t is_pointer, bytes;
        void* data;
    };
    std::vector<Argument> arguments(head[5]);
    std::vector<void*> addresses;
    for (Argument& argument : arguments) {
        read(&argument, 16);
        argument.data = std::malloc(argument.bytes);  // its own allocation, with guarded ends
        read(argument.data, argument.bytes);
        addresses.push_back(argument.is_pointer ? &argument.data : argument.data);
    }
    launch(head[0], head + 1, addresses.data());
    for (Argument& argument : arguments) {
        if (argument.is_pointer) std::fwrite(argument.data, 1, argument.bytes, stdout);
        std::free(argument.data);
    }
}
#endif
