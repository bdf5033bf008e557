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
constexpr u64 NO_EDGE = ~0ull;

#ifndef DYNAMIC_SHARED
#define DYNAMIC_SHARED(name) extern __shared__ u64 name[]
#endif

__device__ inline int lane() { return threadIdx.x % WARP; }
__device__ inline int warp_in_block() { return threadIdx.x / WARP; }
__device__ inline i64 thread_number() { return (i64)blockIdx.x * THREADS + threadIdx.x; }
__device__ inline i64 warp_number() { return thread_number() / WARP; }
__device__ inline int first_lane(u32 votes) { return __ffs(votes) - 1; }

// This warp's own `words` of shared memory; or of `spill`, if shared memory has too few.
__device__ inline u64* warp_room(u64* spill, int words) {
  DYNAMIC_SHARED(shared);
  return spill ? spill + warp_number() * words : shared + warp_in_block() * words;
}

// Every lane of a team of neighbours gets the same sum, added in the same order on every run.
template <int TEAM = WARP, typename T>
__device__ inline T team_sum(T value) {
  for (int step = TEAM / 2; step > 0; step /= 2) value += __shfl_xor_sync(ALL, value, step);
  return value;
}

__device__ inline bool permits(const u32* allowed, i64 id) {
  return !allowed || allowed[id >> 5] >> (id & 31) & 1;
}

// The edge to a target at some squared distance. Its cost has 13 bits of precision, as on the CPU.
__device__ inline u64 edge_to(u32 id, float cost, const float* weights) {
  if (weights) cost = cost * weights[2 * (i64)id] + weights[2 * (i64)id + 1];
  return (u64)(max(__float_as_int(cost), 0) & -1024) << 32 | id;  // rounding can go below zero
}

// Puts an edge into a sorted list that a thread keeps in registers.
template <int SIZE>
__device__ inline void keep_best(u64 (&best)[SIZE], u64 edge) {
  if (edge >= best[SIZE - 1]) return;
#pragma unroll
  for (int slot = 0; slot < SIZE; slot++) {
    u64 held = best[slot];
    best[slot] = min(held, edge), edge = max(held, edge);
  }
}

// Sorted lists that one warp keeps. A list has `size`, `[]`, `set` and `same_id`.

struct Edges {
  u64* edges;
  int size;
  __device__ u64 operator[](int at) const { return edges[at]; }
  __device__ void set(int at, u64 edge) const { edges[at] = edge; }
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

__device__ inline void copy_edges(u64* to, const u64* from, int count) {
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
__device__ inline void push(const List& list, Entry entry) {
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
__device__ inline void push_each(const List& list, Entry entry, bool real) {
  while (u32 waiting = __ballot_sync(ALL, real && entry < list[list.size - 1])) {
    push(list, from_lane(entry, first_lane(waiting)));
    real = real && lane() > first_lane(waiting);
  }
}

// The same for a list that a whole block shares.
__device__ inline void push_in_turn(const Results& best, Result result, bool hopeful) {
  if (!__syncthreads_or(hopeful)) return;
  for (int turn = 0; turn < WARPS; turn++) {
    if (turn == warp_in_block()) push_each(best, result, hopeful);
    __syncthreads();
  }
}

constexpr int PAIR_TEAM = 4;  // lanes that measure two points: 16 bytes each make a row's 64

__device__ inline float squared_gap(const float* a, const float* b, int pitch, bool real) {
  float total = 0;
  for (int at = lane() % PAIR_TEAM; real && at < pitch / 4; at += PAIR_TEAM) {
    float4 p = ((const float4*)a)[at], q = ((const float4*)b)[at];
    float x = p.x - q.x, y = p.y - q.y, z = p.z - q.z, w = p.w - q.w;
    total += x * x + y * y + z * z + w * w;
  }
  return team_sum<PAIR_TEAM>(total);
}

__device__ inline int squared_gap(int p, int q) {
  return __dp4a(p, p, __dp4a(q, q, 0)) - 2 * __dp4a(p, q, 0);
}

__device__ inline float squared_gap(const i8* a, const i8* b, int pitch, bool real) {
  int total = 0;
  for (int at = lane() % PAIR_TEAM; real && at < pitch / 16; at += PAIR_TEAM) {
    int4 p = ((const int4*)a)[at], q = ((const int4*)b)[at];
    total += squared_gap(p.x, q.x) + squared_gap(p.y, q.y);
    total += squared_gap(p.z, q.z) + squared_gap(p.w, q.w);
  }
  return (float)team_sum<PAIR_TEAM>(total);
}

constexpr int SEEN_BITS = 10, SEEN = 1 << SEEN_BITS;

// A key is the cost in sortable bits, the row, and a last bit that is set until it is expanded.
struct Beam : Edges {
  __device__ static bool same_id(u64 a, u64 b) { return (u32)a >> 1 == (u32)b >> 1; }

  // Marks the best row that waits among the first few as expanded, and returns it; else NO_ID.
  __device__ u32 expand(int few) const {
    for (int base = 0; base < few; base += WARP) {
      u64 key = base + lane() < few ? edges[base + lane()] : NO_EDGE;
      if (u32 waiting = __ballot_sync(ALL, key != NO_EDGE && key & 1)) {
        if (lane() == first_lane(waiting)) edges[base + lane()] = key - 1;
        __syncwarp();
        return (u32)from_lane(key, first_lane(waiting)) >> 1;
      }
    }
    return NO_ID;
  }
};

// Pushes some rows to a beam. A team of lanes calls `key_of(row)` together, NO_ID for none.
// The table of seen rows forgets. That costs only time: a row that the beam has turned away can
// never enter it later, and one that it holds is not taken twice.
template <int TEAM, typename KeyOf>
__device__ inline void visit(const Beam& beam, const u32* rows, int count, u32* seen, u32* fresh,
                             KeyOf key_of) {
  for (int base = 0; base < count; base += WARP) {
    u32 row = base + lane() < count ? rows[base + lane()] : NO_ID;
    u32* slot = seen + (row * 0x9e3779b1u >> (32 - SEEN_BITS));
    bool unseen = row != NO_ID && atomicExch(slot, row) != row;
    u32 votes = __ballot_sync(ALL, unseen);
    if (unseen) fresh[__popc(votes & ((1u << lane()) - 1))] = row;
    __syncwarp();
    u64 mine = NO_EDGE;  // lane i ends up with the key of fresh[i]
    for (int done = 0; done < __popc(votes); done += WARP / TEAM) {
      int nth = done + lane() / TEAM;
      u64 key = key_of(nth < __popc(votes) ? fresh[nth] : NO_ID);
      key = from_lane(key, lane() % (WARP / TEAM) * TEAM);
      if (lane() >= done) mine = key;
    }
    push_each(beam, mine, lane() < __popc(votes));
    __syncwarp();
  }
}
