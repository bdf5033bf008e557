// Bounded, sorted lists of keys. One warp owns a list, so there are no locks.

// A warp per offer. Offers are sorted by source, and the first of each run takes the whole run.
__global__ void add_edges(u64* lists, int width, const int* sources, const i64* order, i64 offers,
                          const u64* keys, int per_offer, i64 first_id) {
  DYNAMIC_SHARED(held);
  i64 first = warp_number();
  if (first >= offers) return;
  int source = sources[first];
  if (source < 0 || (first > 0 && sources[first - 1] == source)) return;
  Keys list{held + warp_in_block() * width, width};
  copy_keys(list.keys, lists + (i64)source * width, width);
  bool more = true;
  for (i64 nth = lane(); more; nth += WARP) {
    i64 at = first + nth / per_offer;
    bool real = at < offers && sources[at] == source;
    u64 key = real ? keys[order[at] * per_offer + nth % per_offer] : NO_KEY;
    offer_each(list, key, (i64)(u32)key != first_id + source);
    more = __all_sync(ALL, real);
  }
  copy_keys(lists + (i64)source * width, list.keys, width);
}

// A thread per slot of the lists of the nodes from `first_node` on. An empty slot gives source -1.
__global__ void flip_edges(const u64* lists, i64 slots, int width, i64 first_node, int* sources,
                           u64* keys) {
  i64 slot = thread_number();
  if (slot >= slots) return;
  sources[slot] = (int)(u32)lists[slot];
  keys[slot] = lists[slot] >> 32 << 32 | (u64)(first_node + slot / width);
}

// A warp per list. Ties are ordered by id, which changes, so each key counts those before it.
__global__ void renumber(const u64* lists, int width, const int* rows, i64 count, const int* ids,
                         u64* out) {
  DYNAMIC_SHARED(held);
  i64 nth = warp_number();
  if (nth >= count) return;
  u64* keys = held + warp_in_block() * width;
  for (int at = lane(); at < width; at += WARP) {
    u64 key = lists[(i64)rows[nth] * width + at];
    keys[at] = key == NO_KEY ? key : key >> 32 << 32 | (u32)ids[(u32)key];
  }
  __syncwarp();
  for (int at = lane(); at < width; at += WARP) {
    int rank = 0;
    for (int other = 0; other < width; other++) {
      rank += keys[other] < keys[at] || (keys[other] == keys[at] && other < at);
    }
    out[nth * width + rank] = keys[at];
  }
}

// One level of a breadth-first walk; the warps share out `sizes[0]` nodes, and count the next
// level in `sizes[1]`. The least claim wins (earliest level, then lowest parent), in any order.
__global__ void reach_level(const u64* lists, int width, const int* parents, const int* frontier,
                            int* next, int* sizes, i64 level, u64* claims) {
  constexpr int UNREACHED = -1;
  for (i64 nth = warp_number(); nth < sizes[0]; nth += (i64)gridDim.x * WARPS) {
    int node = frontier[nth];
    for (int at = lane(); at < width; at += WARP) {
      u32 child = (u32)lists[(i64)node * width + at];
      if (child == NO_ID || parents[child] != UNREACHED) continue;
      if (atomicMin(claims + child, (u64)level << 32 | (u32)node) == NO_KEY) {
        next[atomicAdd(sizes + 1, 1)] = (int)child;
      }
    }
  }
}
