// Bounded, sorted lists of packed edges. One warp owns a list, so there are no locks.

// A warp per row of candidates. They are sorted by source, whose first warp takes them all.
__global__ void add_edges(u64* lists, int width, const int* sources, const i64* order,
                          i64 candidates, const u64* edges, int per_source, i64 first_id,
                          u64* spill) {
  i64 first = warp_number();
  if (first >= candidates) return;
  int source = sources[first];
  if (source < 0 || (first > 0 && sources[first - 1] == source)) return;
  Edges list{warp_room(spill, width), width};
  copy_edges(list.edges, lists + (i64)source * width, width);
  bool more = true;
  for (i64 nth = lane(); more; nth += WARP) {
    i64 at = first + nth / per_source;
    bool real = at < candidates && sources[at] == source;
    u64 edge = real ? edges[order[at] * per_source + nth % per_source] : NO_EDGE;
    push_each(list, edge, (i64)(u32)edge != first_id + source);
    more = __all_sync(ALL, real);
  }
  copy_edges(lists + (i64)source * width, list.edges, width);
}

// A thread per slot of the lists of the nodes from `first_node` on. The source is -1 unless the
// edge leads to one of `targets` nodes from `first_target` on.
__global__ void flip_edges(const u64* lists, i64 slots, int width, i64 first_node, i64 first_target,
                           i64 targets, int* sources, u64* edges) {
  i64 slot = thread_number();
  if (slot >= slots) return;
  i64 target = (i64)(u32)lists[slot] - first_target;
  sources[slot] = target >= 0 && target < targets ? (int)target : -1;
  edges[slot] = lists[slot] >> 32 << 32 | (u64)(first_node + slot / width);
}

// A warp per list. Ties are ordered by id, which changes, so each edge counts those before it.
__global__ void renumber(const u64* lists, int width, const int* rows, i64 count, const int* ids,
                         u64* out, u64* spill) {
  i64 nth = warp_number();
  if (nth >= count) return;
  u64* edges = warp_room(spill, width);
  for (int at = lane(); at < width; at += WARP) {
    u64 edge = lists[(i64)rows[nth] * width + at];
    edges[at] = edge == NO_EDGE ? edge : edge >> 32 << 32 | (u32)ids[(u32)edge];
  }
  __syncwarp();
  for (int at = lane(); at < width; at += WARP) {
    int rank = 0;
    for (int other = 0; other < width; other++) {
      rank += edges[other] < edges[at] || (edges[other] == edges[at] && other < at);
    }
    out[nth * width + rank] = edges[at];
  }
}

// One level of a breadth-first search; the warps share out `sizes[0]` nodes, and count the next
// level in `sizes[1]`. The least claim wins (earliest level, then lowest parent), in any order.
__global__ void reach_level(const u64* lists, int width, const int* parents, const int* frontier,
                            int* next, int* sizes, i64 level, u64* claims) {
  constexpr int UNREACHED = -1;
  for (i64 nth = warp_number(); nth < sizes[0]; nth += (i64)gridDim.x * WARPS) {
    int node = frontier[nth];
    for (int at = lane(); at < width; at += WARP) {
      u32 child = (u32)lists[(i64)node * width + at];
      if (child == NO_ID || parents[child] != UNREACHED) continue;
      if (atomicMin(claims + child, (u64)level << 32 | (u32)node) == NO_EDGE) {
        next[atomicAdd(sizes + 1, 1)] = (int)child;
      }
    }
  }
}
