// A build's searches of the graph that it is making: a warp per row.

// Wide beams live in `results`, where the results go.
template <typename Point>
__global__ void greedy_search(const Point* values, int pitch, const float* weights,
                              const int* graph, int degree, const int* rows, i64 count,
                              const int* seeds, int per_row, int expanded, int patience,
                              int beam_width, int kept, bool staged, u64* results, int width) {
  DYNAMIC_SHARED(beams);
  __shared__ u32 all_seen[WARPS][SEEN], all_fresh[WARPS][WARP];
  i64 number = warp_number();
  if (number >= count) return;
  u32 *seen = all_seen[warp_in_block()], *fresh = all_fresh[warp_in_block()], own = rows[number];
  u64* out = results + number * width;
  Beam beam{{staged ? beams + warp_in_block() * kept : out, kept}};
  for (int at = lane(); at < SEEN; at += WARP) seen[at] = NO_ID;
  for (int at = lane(); at < kept; at += WARP) beam.set(at, NO_EDGE);
  __syncwarp();
  auto key_of = [=](u32 row) {
    bool real = row != NO_ID;
    const Point* other = values + (i64)(real ? row : own) * pitch;
    float cost = squared_gap(values + (i64)own * pitch, other, pitch, real);
    if (weights && real) cost = fmaxf(0.f, cost * weights[2 * (i64)row] + weights[2 * (i64)row + 1]);
    return (u64)__float_as_uint(cost) << 32 | row << 1 | 1;
  };
  visit<PAIR_TEAM>(beam, (const u32*)seeds + number * per_row, per_row, seen, fresh, key_of);
  for (int idle = 0; idle < patience;) {
    u64 worst = beam[kept - 1] | 1;  // whatever enters a full beam changes it
    u32 mine = NO_ID;  // lane i holds the ith node
    for (int nth = 0; nth < beam_width; nth++) {
      u32 node = beam.expand(expanded);
      if (lane() == nth) mine = node;
    }
    int nodes = __popc(__ballot_sync(ALL, mine != NO_ID));
    if (!nodes) break;
    for (int nth = 0; nth < nodes; nth++) {
      const u32* edges = (const u32*)graph + (i64)__shfl_sync(ALL, mine, nth) * degree;
      visit<PAIR_TEAM>(beam, edges, degree, seen, fresh, key_of);
    }
    idle = worst != NO_EDGE && worst == (beam[kept - 1] | 1) ? idle + 1 : 0;
  }
  int filled = 0;
  for (int base = 0; base < kept; base += WARP) {
    u64 key = base + lane() < kept ? beam[base + lane()] : NO_EDGE;
    bool wanted = key != NO_EDGE && (u32)key >> 1 != own;
    u32 votes = __ballot_sync(ALL, wanted);
    __syncwarp();
    if (wanted) out[filled + __popc(votes & ((1u << lane()) - 1))] = key >> 32 << 32 | (u32)key >> 1;
    filled += __popc(votes);
  }
  __syncwarp();
  for (int at = filled + lane(); at < width; at += WARP) out[at] = NO_EDGE;
}

// The node's own list goes into a small hash table of slots, which its neighbours' ends look up.
__global__ void count_detours(const int* graph, int degree, int bits, int* counts) {
  DYNAMIC_SHARED(room);
  i64 node = blockIdx.x;
  int size = 1 << bits, *places = (int*)room, *found = places + size;
  const int* own = graph + node * degree;
  for (int at = threadIdx.x; at < size + degree; at += THREADS) places[at] = at < size ? -1 : 0;
  __syncthreads();
  for (int slot = threadIdx.x; slot < degree; slot += THREADS) {
    u32 at = (u32)own[slot] * 0x9e3779b1u >> (32 - bits);
    // Whoever is pushed out of a place moves on to the next.
    for (int moving = own[slot] < 0 ? -1 : slot; moving >= 0; at = (at + 1) % size) {
      moving = atomicExch(places + at, moving);
    }
  }
  __syncthreads();
  for (int pair = threadIdx.x; pair < degree * degree; pair += THREADS) {
    int via = pair / degree, end = own[via] < 0 ? -1 : graph[(i64)own[via] * degree + pair % degree];
    for (u32 at = (u32)end * 0x9e3779b1u >> (32 - bits); end >= 0 && places[at] >= 0;
         at = (at + 1) % size) {
      if (places[at] > via && own[places[at]] == end) atomicAdd(found + places[at], 1);
    }
  }
  __syncthreads();
  for (int at = threadIdx.x; at < degree; at += THREADS) counts[node * degree + at] = found[at];
}
