// The k nearest 8-bit points of each query. Tensor cores multiply a tile of 32 queries and 32
// targets in a warp's registers, and the top-k lists stay there too, so no distance is stored.
//
// In a product, lane l holds parts of row l / 4 of each eight rows. A dot product does not depend
// on the order of its terms, so a team's lanes each load 16 bytes of a row straight from memory.

constexpr int MOST_K = 8, TEAM = 4, EIGHTS = 4;  // a tile is EIGHTS times eight rows each way

// mma.m8n8k16 and mma.m16n8k32 of the PTX manual, on signed bytes. The emulator has its own.
#ifndef EMULATED_MMA
__device__ inline void mma_m8n8k16(int& c0, int& c1, int a, int b) {
  asm volatile("mma.sync.aligned.m8n8k16.row.col.s32.s8.s8.s32 {%0, %1}, {%2}, {%3}, {%0, %1};"
               : "+r"(c0), "+r"(c1)
               : "r"(a), "r"(b));
}

#if __CUDA_ARCH__ >= 800
__device__ inline void mma_m16n8k32(int& c0, int& c1, int& c2, int& c3, int a0, int a1, int a2,
                                    int a3, int b0, int b1) {
  asm volatile(
      "mma.sync.aligned.m16n8k32.row.col.s32.s8.s8.s32 "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+r"(c0), "+r"(c1), "+r"(c2), "+r"(c3)
      : "r"(a0), "r"(a1), "r"(a2), "r"(a3), "r"(b0), "r"(b1));
}
#endif
#endif

// Adds 64 values' worth of the products of two eights of queries with one eight of targets.
__device__ inline void multiply(int (&low)[2], int (&high)[2], int4 a, int4 b, int4 target) {
#if __CUDA_ARCH__ >= 800
  mma_m16n8k32(low[0], low[1], high[0], high[1], a.x, b.x, a.y, b.y, target.x, target.y);
  mma_m16n8k32(low[0], low[1], high[0], high[1], a.z, b.z, a.w, b.w, target.z, target.w);
#else
  mma_m8n8k16(low[0], low[1], a.x, target.x), mma_m8n8k16(high[0], high[1], b.x, target.x);
  mma_m8n8k16(low[0], low[1], a.y, target.y), mma_m8n8k16(high[0], high[1], b.y, target.y);
  mma_m8n8k16(low[0], low[1], a.z, target.z), mma_m8n8k16(high[0], high[1], b.z, target.z);
  mma_m8n8k16(low[0], low[1], a.w, target.w), mma_m8n8k16(high[0], high[1], b.w, target.w);
#endif
}

__device__ inline int add_squares(int4 part, int total) {
  total = __dp4a(part.x, part.x, __dp4a(part.y, part.y, total));
  return __dp4a(part.z, part.z, __dp4a(part.w, part.w, total));
}

// This lane's part of the member that it holds in an eight. Past `stop`, the last one stands in.
__device__ inline const int4* part_of(const i8* values, int pitch, const int* members, i64 eight,
                                      i64 stop) {
  i64 row = members[min(eight + lane() / TEAM, stop - 1)];
  return (const int4*)(values + row * pitch) + lane() % TEAM;
}

__device__ inline void drop_first(u64 (&best)[MOST_K]) {
#pragma unroll
  for (int slot = 0; slot < MOST_K; slot++) {
    best[slot] = slot + 1 < MOST_K ? best[(slot + 1) % MOST_K] : NO_EDGE;
  }
}

// Each lane of a team has met a quarter of a query's targets. `out` is null for a stand-in.
__device__ inline void merge_team(u64 (&best)[MOST_K], int k, u64* out) {
  for (int spare = k; spare < MOST_K; spare++) drop_first(best);
  for (int slot = 0; slot < k; slot++) {
    u64 least = min(best[0], __shfl_xor_sync(ALL, best[0], 1));
    least = min(least, __shfl_xor_sync(ALL, least, 2));
    if (best[0] == least) drop_first(best);
    if (out && lane() % TEAM == 0) out[slot] = least;
  }
}

// `bounds` has five rows, with a column for each group: the first of its warps, the start and stop
// of its queries, and those of its targets. No group is empty.
__global__ void fused_nearest(const i8* query_values, const int* query_members,
                              const i8* target_values, const int* target_members, int pitch,
                              const i64* bounds, i64 groups, i64 warps, const float* weights, int k,
                              u64* edges) {
  if (warp_number() >= warps) return;
  i64 group = 0;
  for (i64 after = groups; after - group > 1;) {
    i64 middle = (group + after) / 2;
    (bounds[middle] <= warp_number() ? group : after) = middle;
  }
  bounds += group;
  i64 first_query = bounds[groups] + (warp_number() - bounds[0]) * WARP;
  i64 query_stop = bounds[2 * groups], target_stop = bounds[4 * groups];

  // Zeros fill the slots before the last k, so that the last is the one to beat.
  const int4* queries[EIGHTS];
  int query_norms[EIGHTS];
  u64 best[EIGHTS][MOST_K];
#pragma unroll
  for (int q = 0; q < EIGHTS; q++) {
    queries[q] = part_of(query_values, pitch, query_members, first_query + 8 * q, query_stop);
    int squares = 0;
    for (int at = 0; at < pitch / 16; at += TEAM) squares = add_squares(queries[q][at], squares);
    query_norms[q] = team_sum<TEAM>(squares);
#pragma unroll
    for (int slot = 0; slot < MOST_K; slot++) best[q][slot] = slot < MOST_K - k ? 0 : NO_EDGE;
  }

  for (i64 first = bounds[3 * groups]; first < target_stop; first += WARP) {
    const int4* targets[EIGHTS];
    int products[EIGHTS][EIGHTS][2] = {}, squares[EIGHTS] = {};
#pragma unroll
    for (int t = 0; t < EIGHTS; t++) {
      targets[t] = part_of(target_values, pitch, target_members, first + 8 * t, target_stop);
    }
#pragma unroll 1
    for (int at = 0; at < pitch / 16; at += TEAM) {
      int4 asking[EIGHTS] = {queries[0][at], queries[1][at], queries[2][at], queries[3][at]};
#pragma unroll
      for (int t = 0; t < EIGHTS; t++) {
        int4 target = targets[t][at];
        squares[t] = add_squares(target, squares[t]);
        multiply(products[0][t], products[1][t], asking[0], asking[1], target);
        multiply(products[2][t], products[3][t], asking[2], asking[3], target);
      }
    }
#pragma unroll
    for (int t = 0; t < EIGHTS; t++) {
      int norms = team_sum<TEAM>(squares[t]);
#pragma unroll
      for (int i = 0; i < 2; i++) {  // a lane gets the products of two of the eight targets
        int column = lane() % TEAM * 2 + i, norm = __shfl_sync(ALL, norms, column * TEAM);
        if (first + 8 * t + column >= target_stop) continue;
        u32 id = target_members[first + 8 * t + column];
#pragma unroll
        for (int q = 0; q < EIGHTS; q++) {
          int cost = query_norms[q] - 2 * products[q][t][i] + norm;
          keep_best(best[q], edge_to(id, (float)cost, weights));
        }
      }
    }
  }

#pragma unroll
  for (int q = 0; q < EIGHTS; q++) {
    i64 query = first_query + 8 * q + lane() / TEAM;
    merge_team(best[q], k, query < query_stop ? edges + query * k : nullptr);
  }
}
