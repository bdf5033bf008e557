// What every kernel shares. Blocks have THREADS threads, and warp operations take all 32 lanes.
#include <cuda_fp16.h>

typedef signed char i8;
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

constexpr int THREADS = 128, WARP = 32, WARPS = THREADS / WARP;
constexpr u32 ALL = 0xffffffffu, NO_ID = 0xffffffffu;
constexpr u64 NO_KEY = ~0ull;

#ifndef DYNAMIC_SHARED
#define DYNAMIC_SHARED(name) extern __shared__ u64 name[]
#endif

__device__ inline int lane() { return threadIdx.x % WARP; }
__device__ inline int warp_in_block() { return threadIdx.x / WARP; }
__device__ inline i64 thread_number() { return (i64)blockIdx.x * THREADS + threadIdx.x; }
__device__ inline i64 warp_number() { return thread_number() / WARP; }
__device__ inline int first_lane(u32 votes) { return __ffs(votes) - 1; }

// Every lane of a team of neighbours gets the same sum, added in the same order on every run.
template <int TEAM = WARP, typename T>
__device__ inline T team_sum(T value) {
  for (int step = TEAM / 2; step > 0; step /= 2) value += __shfl_xor_sync(ALL, value, step);
  return value;
}

__device__ inline bool permits(const u32* allowed, i64 id) {
  return !allowed || allowed[id >> 5] >> (id & 31) & 1;
}

// Sorted lists that one warp keeps. A list has `size`, `[]`, `set` and `same_id`.

struct Keys {
  u64* keys;
  int size;
  __device__ u64 operator[](int at) const { return keys[at]; }
  __device__ void set(int at, u64 key) const { keys[at] = key; }
  __device__ static bool same_id(u64 a, u64 b) { return (u32)a == (u32)b; }
};

struct Result {
  double cost;
  i64 id;
  __device__ bool operator<(const Result& other) const {
    return cost < other.cost || (cost == other.cost && id < other.id);
  }
};

struct Results {
  double* costs;
  i64* ids;
  int size;
  __device__ Results(double* all_costs, i64* all_ids, int k, i64 query)
      : costs(all_costs + query * k), ids(all_ids + query * k), size(k) {}
  __device__ Result operator[](int at) const { return {costs[at], ids[at]}; }
  __device__ void set(int at, Result result) const { costs[at] = result.cost, ids[at] = result.id; }
  __device__ static bool same_id(Result a, Result b) { return a.id == b.id; }
  __device__ double worst() const { return costs[size - 1]; }
};

__device__ inline u64 from_lane(u64 key, int source) { return __shfl_sync(ALL, key, source); }
__device__ inline Result from_lane(Result result, int source) {
  return {__shfl_sync(ALL, result.cost, source), __shfl_sync(ALL, result.id, source)};
}

__device__ inline void copy_keys(u64* to, const u64* from, int count) {
  for (int at = lane(); at < count; at += WARP) to[at] = from[at];
  __syncwarp();
}

// Moves up the entries between the new one's place and `dropped`, 32 at a time from the back.
template <typename List, typename Entry>
__device__ inline void insert(const List& list, Entry entry, int dropped) {
  for (int top = dropped; top >= 0; top -= WARP) {
    int at = top - lane();
    bool moves = at >= 0 && entry < list[at];
    Entry moved = moves && at > 0 && entry < list[at - 1] ? list[at - 1] : entry;
    __syncwarp();
    if (moves) list.set(at, moved);
    if (!__all_sync(ALL, moves)) break;
  }
  __syncwarp();
}

// All lanes bring the same entry. An id keeps only its lowest.
template <typename List, typename Entry>
__device__ inline void offer(const List& list, Entry entry) {
  int dropped = list.size - 1;
  if (!(entry < list[dropped])) return;
  for (int base = 0; base < list.size; base += WARP) {
    int at = base + lane();
    u32 held = __ballot_sync(ALL, at < list.size && List::same_id(list[at], entry));
    if (held) {
      dropped = base + first_lane(held);
      break;
    }
  }
  if (entry < list[dropped]) insert(list, entry, dropped);
}

// Each lane brings its own entry. Once a list is warm, nearly all fail the first vote.
template <typename List, typename Entry>
__device__ inline void offer_each(const List& list, Entry entry, bool real) {
  while (u32 waiting = __ballot_sync(ALL, real && entry < list[list.size - 1])) {
    offer(list, from_lane(entry, first_lane(waiting)));
    real = real && lane() > first_lane(waiting);
  }
}

// The same for a list that a whole block shares.
__device__ inline void offer_in_turn(const Results& best, Result result, bool hopeful) {
  if (!__syncthreads_or(hopeful)) return;
  for (int turn = 0; turn < WARPS; turn++) {
    if (turn == warp_in_block()) offer_each(best, result, hopeful);
    __syncthreads();
  }
}
