// The k nearest targets of each query, from a batch of padded tiles of products.

constexpr int FEW = 8, TEAM = 4;

// One side of a batch. Tile t holds `members[ranges[t][0]:ranges[t][1]]`, padded to `height`.
struct Side {
  const int* members;
  const i64* ranges;
  const float* norms;
  int height;
  __device__ i64 start(i64 tile) const { return ranges[2 * tile]; }
  __device__ int count(i64 tile) const { return (int)(ranges[2 * tile + 1] - ranges[2 * tile]); }
  __device__ float norm(i64 tile, int at) const { return norms[tile * height + at]; }
};

__device__ inline void store_operand(float* out, float value) { *out = value; }
__device__ inline void store_operand(__half* out, float value) { *out = __float2half(value); }

template <typename T, int COUNT>
struct alignas(sizeof(T) * COUNT < 16 ? sizeof(T) * COUNT : 16) Run {
  T values[COUNT];
};

// A team per row of the operand. Each lane moves 16 bytes of a point at a time.
template <typename Point, typename Operand>
__global__ void gather_operand(const Point* values, int pitch, const int* members,
                               const i64* ranges, int height, Operand* operand, float* norms) {
  constexpr int COUNT = 16 / sizeof(Point);
  i64 slot = thread_number() / TEAM, tile = slot / height;  // heights fill whole blocks
  i64 member = ranges[2 * tile] + slot % height;
  bool real = member < ranges[2 * tile + 1];
  auto row = (const Run<Point, COUNT>*)(values + (real ? (i64)members[member] * pitch : 0));
  float norm = 0;
  for (int at = lane() % TEAM; at < pitch / COUNT; at += TEAM) {
    Run<Point, COUNT> in = real ? row[at] : Run<Point, COUNT>{};
    Run<Operand, COUNT> out;
#pragma unroll
    for (int i = 0; i < COUNT; i++) {
      store_operand(out.values + i, in.values[i]);
      norm += in.values[i] * in.values[i];
    }
    ((Run<Operand, COUNT>*)(operand + slot * pitch))[at] = out;
  }
  norm = team_sum<TEAM>(norm);
  if (lane() % TEAM == 0) norms[slot] = norm;
}

__device__ inline u64 key_of(float query_norm, float product, const Side& targets, i64 tile,
                             int target, const float* weights) {
  u32 id = targets.members[targets.start(tile) + target];
  return edge_to(id, query_norm - 2 * product + targets.norm(tile, target), weights);
}

// k <= FEW: a thread per query, with its list in registers. Products are [tile][target][query].
__global__ void select_few(const float* products, i64 tiles, const i64* query_ranges,
                           const float* query_norms, int query_height, const int* target_members,
                           const i64* target_ranges, const float* target_norms, int target_height,
                           const float* weights, int k, u64* edges) {
  Side queries{nullptr, query_ranges, query_norms, query_height};
  Side targets{target_members, target_ranges, target_norms, target_height};
  i64 tile = thread_number() / query_height;
  int query = thread_number() % query_height;
  if (tile >= tiles || query >= queries.count(tile)) return;
  u64 best[FEW], *out = edges + (queries.start(tile) + query) * k;
#pragma unroll
  for (int slot = 0; slot < FEW; slot++) best[slot] = slot < k ? out[slot] : NO_EDGE;
  const float* column = products + tile * target_height * query_height + query;
  float norm = queries.norm(tile, query);
  for (int target = 0, count = targets.count(tile); target < count; target++) {
    float product = column[(i64)target * query_height];
    keep_best(best, key_of(norm, product, targets, tile, target, weights));
  }
#pragma unroll
  for (int slot = 0; slot < FEW; slot++) {
    if (slot < k) out[slot] = best[slot];
  }
}

// Any k: a warp per query, with its list in shared memory. Products are [tile][query][target].
__global__ void select_many(const float* products, i64 tiles, const i64* query_ranges,
                            const float* query_norms, int query_height, const int* target_members,
                            const i64* target_ranges, const float* target_norms, int target_height,
                            const float* weights, int k, u64* edges, u64* spill) {
  Side queries{nullptr, query_ranges, query_norms, query_height};
  Side targets{target_members, target_ranges, target_norms, target_height};
  i64 tile = warp_number() / query_height;
  int query = warp_number() % query_height;
  if (tile >= tiles || query >= queries.count(tile)) return;
  Edges best{warp_room(spill, k), k};
  u64* out = edges + (queries.start(tile) + query) * k;
  copy_edges(best.edges, out, k);
  const float* row = products + warp_number() * target_height;
  float norm = queries.norm(tile, query);
  for (int base = 0, count = targets.count(tile); base < count; base += WARP) {
    int target = min(base + lane(), count - 1);
    u64 edge = key_of(norm, row[target], targets, tile, target, weights);
    push_each(best, edge, base + lane() < count);
  }
  copy_edges(out, best.edges, k);
}
