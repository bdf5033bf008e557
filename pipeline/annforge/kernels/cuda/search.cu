// Exact and graph search: a warp per query.

template <typename Value>
__device__ inline double exact_cost(const float* query, const Value* row, int dim,
                                    bool inner_product) {
  double total = 0;
  for (int j = lane(); j < dim; j += WARP) {
    double a = query[j], b = row[j];
    total += inner_product ? -a * b : (a - b) * (a - b);
  }
  return team_sum(total);
}

// `floors` are norms less the worst error of the float32 products, which so rule rows out safely.
template <typename Value>
__global__ void select_exact(const float* products, const float* queries, const float* query_floors,
                             i64 count, const Value* vectors, const float* row_floors, i64 rows,
                             int dim, const i64* row_ids, bool inner_product, double* costs,
                             i64* ids, int k) {
  i64 query = warp_number();
  if (query >= count) return;
  Results best(costs, ids, k, query);
  float scale = inner_product ? 0.5f : 1.f;
  for (i64 base = 0; base < rows; base += WARP) {
    i64 row = min(base + lane(), rows - 1);
    float product = products[query * rows + row];
    float least = scale * (query_floors[query] - 2 * product + row_floors[row]);
    bool real = base + lane() < rows;
    while (u32 hopeful = __ballot_sync(ALL, real && least <= best.worst())) {
      i64 next = base + first_lane(hopeful);
      double cost = exact_cost(queries + query * dim, vectors + next * dim, dim, inner_product);
      push(best, Result{cost, row_ids[next]});
      real = real && lane() > first_lane(hopeful);
    }
  }
}

template <typename Value>
__global__ void rerank(const float* queries, i64 count, const Value* vectors, i64 rows, int dim,
                       i64 first_id, const i64* candidates, int width, bool inner_product,
                       double* costs, i64* ids, int k) {
  i64 query = warp_number();
  if (query >= count) return;
  Results best(costs, ids, k, query);
  for (int base = 0; base < width; base += WARP) {
    i64 mine = base + lane() < width ? candidates[query * width + base + lane()] - first_id : -1;
    for (u32 here = __ballot_sync(ALL, mine >= 0 && mine < rows); here; here &= here - 1) {
      i64 row = __shfl_sync(ALL, mine, first_lane(here));
      double cost = exact_cost(queries + query * dim, vectors + row * dim, dim, inner_product);
      push(best, Result{cost, first_id + row});
    }
  }
}

constexpr int TEAM = 8;  // lanes that measure one neighbour, so that four loads are in flight

template <typename Value>
__device__ inline u64 beam_key(const float* query, const Value* vectors, u32 row, int dim,
                               bool inner_product) {
  float total = 0;
  for (int j = lane() % TEAM; row != NO_ID && j < dim; j += TEAM) {
    float a = query[j], b = vectors[(i64)row * dim + j];
    total += inner_product ? -a * b : (a - b) * (a - b);
  }
  u32 bits = __float_as_uint(team_sum<TEAM>(total));
  return (u64)(bits >> 31 ? ~bits : bits | 1u << 31) << 32 | row << 1 | 1;
}

// Wide beams live in `spill`.
template <typename Value>
__global__ void beam_search(const float* queries, i64 count, const Value* vectors, int dim,
                            const u32* graph, int degree, const i64* entries, int width,
                            int per_step, bool inner_product, const u32* allowed, const i64* absent,
                            u64* spill, i64* found, int wanted, i64* expanded, int most_expanded) {
  DYNAMIC_SHARED(beams);
  __shared__ u32 all_seen[WARPS][SEEN], all_fresh[WARPS][WARP];
  i64 number = warp_number();
  if (number >= count) return;
  const float* query = queries + number * dim;
  u32 *seen = all_seen[warp_in_block()], *fresh = all_fresh[warp_in_block()];
  Beam beam{{spill ? spill + number * width : beams + warp_in_block() * width, width}};
  u64 first = beam_key(query, vectors, (u32)entries[number], dim, inner_product);
  for (int at = lane(); at < SEEN; at += WARP) seen[at] = NO_ID;
  for (int at = lane(); at < width; at += WARP) beam.set(at, at ? NO_EDGE : first);
  __syncwarp();
  u32 excluded = absent ? (u32)absent[number] : NO_ID;
  auto key_of = [=](u32 row) {
    u64 key = beam_key(query, vectors, row, dim, inner_product);
    return row == excluded ? NO_EDGE : key;
  };
  for (int steps = 0, taken = 1; taken;) {
    u32 mine = NO_ID, node;  // lane i holds the step's row i
    for (taken = 0; taken < per_step && (node = beam.expand(width)) != NO_ID; taken++) {
      if (lane() == taken) mine = node;
      if (expanded && lane() == 0) expanded[number * most_expanded + steps++ % most_expanded] = node;
    }
    for (int i = 0; i < taken; i++) {
      visit<TEAM>(beam, graph + (i64)__shfl_sync(ALL, mine, i) * degree, degree, seen, fresh, key_of);
    }
  }
  for (int at = lane(); at < wanted; at += WARP) {
    i64 row = (u32)beam[at] >> 1;
    found[number * wanted + at] = beam[at] != NO_EDGE && permits(allowed, row) ? row : -1;
  }
}
