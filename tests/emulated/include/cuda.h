// CUDA's keywords and built-in functions, in terms of the scheduler.
#pragma once
#include <cmath>
#include <string>
#include <type_traits>
#include <utility>

#include "cuda_fp16.h"
#include "races.h"
#include "scheduler.h"

#define __global__ static
#define __device__
#define __shared__ static
#define DYNAMIC_SHARED(name) u64* name = (u64*)emulator::dynamic_shared
#define HERE int line = __builtin_LINE()

using emulator::blockIdx, emulator::gridDim, emulator::threadIdx;

struct alignas(16) float4 {
  float x, y, z, w;
};
struct alignas(16) int4 {
  int x, y, z, w;
};

// Both operands must have one type, which is stricter than CUDA.
template <typename T> T min(T a, T b) { return b < a ? b : a; }
template <typename T> T max(T a, T b) { return a < b ? b : a; }

template <typename To, typename From>
To reinterpreted(From from) {
  To to{};
  memcpy(&to, &from, min(sizeof to, sizeof from));
  return to;
}

inline int __float_as_int(float value) { return reinterpreted<int>(value); }
inline unsigned __float_as_uint(float value) { return reinterpreted<unsigned>(value); }
inline float __uint_as_float(unsigned bits) { return reinterpreted<float>(bits); }
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }

inline int __dp4a(int a, int b, int total) {
  for (int at = 0; at < 32; at += 8) total += (signed char)(a >> at) * (signed char)(b >> at);
  return total;
}

template <typename T> UNWATCHED T swapped(T* at, T (*change)(T, T), T value) {
  races::atomic(at, sizeof(T));
  T before = *at;
  *at = change(before, value);
  return before;
}

template <typename T> T atomicExch(T* at, T v) { return swapped<T>(at, [](T, T b) { return b; }, v); }
template <typename T> T atomicAdd(T* at, T v) { return swapped<T>(at, [](T a, T b) { return a + b; }, v); }
template <typename T> T atomicMin(T* at, T v) { return swapped<T>(at, min<T>, v); }

inline void __syncwarp(HERE) { emulator::wait(emulator::FOR_WARP, line), races::passed(races::WARP); }
inline void __syncthreads(HERE) { emulator::wait(emulator::FOR_BLOCK, line), races::passed(races::BLOCK); }

UNWATCHED inline int __syncthreads_or(int vote, HERE) {
  int turn = emulator::block_turn;
  emulator::block_votes[turn] |= vote != 0;
  __syncthreads(line);
  return emulator::block_votes[turn];
}

// A partial mask is reported as divergence, since only full ones are emulated.
inline void meet(unsigned mask, int line) {
  emulator::wait(emulator::FOR_WARP, ~mask ? -(int)threadIdx.x : line);
  races::passed(races::EXCHANGE);
}

UNWATCHED inline unsigned __ballot_sync(unsigned mask, bool vote, HERE) {
  int turn = emulator::warp.turn;
  emulator::warp.votes[turn] |= (unsigned)vote << threadIdx.x % 32;
  meet(mask, line);
  return emulator::warp.votes[turn];
}

inline bool __all_sync(unsigned mask, bool vote, HERE) { return !~__ballot_sync(mask, vote, line); }

template <typename T>
UNWATCHED T __shfl_sync(unsigned mask, T value, int source, HERE) {
  auto* posted = emulator::warp.posted[emulator::warp.turn];
  posted[threadIdx.x % 32][0] = reinterpreted<unsigned long long>(value);
  meet(mask, line);
  return reinterpreted<T>(posted[source & 31][0]);
}

template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int step, HERE) {
  return __shfl_sync(mask, value, threadIdx.x ^ step, line);
}

#include "mma.h"

// A kernel's parameter types as NumPy spells them, with a star for a pointer.
template <typename T>
std::string type_code() {
  if constexpr (std::is_pointer_v<T>) {
    return "*" + type_code<std::remove_cv_t<std::remove_pointer_t<T>>>();
  } else {
    bool real = std::is_floating_point_v<T> || std::is_same_v<T, __half>;
    char kind = std::is_same_v<T, bool> ? 'b' : real ? 'f' : std::is_signed_v<T> ? 'i' : 'u';
    return kind + std::to_string(sizeof(T));
  }
}

template <typename... Types>
std::string type_codes(void (*)(Types...)) {
  return ((type_code<Types>() + " ") + ...);
}

template <typename... Types, size_t... at>
void bind_slots(void (*kernel)(Types...), const unsigned long long* slots,
                std::index_sequence<at...>) {
  emulator::body = [=] { kernel(reinterpreted<Types>(slots[at])...); };
}

template <typename... Types>
void bind_slots(void (*kernel)(Types...), const unsigned long long* slots) {
  bind_slots(kernel, slots, std::index_sequence_for<Types...>());
}

#define EXPORT_KERNEL(number, ...)                                                              \
  extern "C" const char* types_##number() {                                                     \
    static std::string codes = type_codes(&__VA_ARGS__);                                        \
    return codes.c_str();                                                                       \
  }                                                                                             \
  extern "C" const char* launch_##number(int blocks, int threads, int shared, int seed,         \
                                         const unsigned long long* slots) {                     \
    bind_slots(&__VA_ARGS__, slots);                                                            \
    return emulator::run_grid(blocks, threads, shared, seed);                                   \
  }
