// RobustPrune: a warp per node, with its candidates in shared memory.

constexpr int TIER_SHIFT = 61;
constexpr float FAR = 3e38f;

__device__ inline int count_below(const u64* edges, int size, u64 limit) {
  int low = 0;
  while (low < size) {
    int middle = (low + size) / 2;
    if (edges[middle] < limit) low = middle + 1;
    else size = middle;
  }
  return low;
}

struct Candidates {
  u64* edges;
  float* gaps;  // to the nearest kept candidate before each; zero once it is kept, or a repeat
  int count;

  __device__ void merge(const u64* first, int first_size, const u64* second, int second_size) {
    first_size = count_below(first, first_size, NO_EDGE);
    second_size = count_below(second, second_size, NO_EDGE);
    count = first_size + second_size;
    for (int at = lane(); at < first_size; at += WARP) {
      edges[at + count_below(second, second_size, first[at])] = first[at];
    }
    for (int at = lane(); at < second_size; at += WARP) {
      edges[at + count_below(first, first_size, second[at] + 1)] = second[at];
    }
    for (int at = lane(); at < count; at += WARP) gaps[at] = FAR;
    __syncwarp();
  }

  __device__ bool open(int at, float slack) const {
    return at < count && gaps[at] > 0 && slack * gaps[at] >= __uint_as_float(edges[at] >> 32);
  }

  __device__ int next_open(int from, float slack) const {
    for (; from < count; from += WARP) {
      u32 votes = __ballot_sync(ALL, open(from + lane(), slack));
      if (votes) return from + first_lane(votes);
    }
    return count;
  }

  // Gaps only shrink, so those that even alpha's slack cannot save are measured no more.
  template <typename Point>
  __device__ void keep(int kept, const Point* values, int pitch, float alpha) {
    const Point* own = values + (i64)(u32)edges[kept] * pitch;
    for (int base = kept + 1; base < count; base += WARP) {
      u32 waiting = __ballot_sync(ALL, open(base + lane(), alpha));
      while (waiting) {
        u32 mine = waiting;
        for (int team = 0; team < WARP / PAIR_TEAM; team++) {
          waiting &= waiting - 1;
          if (team < lane() / PAIR_TEAM) mine = waiting;
        }
        int at = mine ? base + first_lane(mine) : kept;
        float gap = squared_gap(own, values + (i64)(u32)edges[at] * pitch, pitch, mine != 0);
        if (mine && lane() % PAIR_TEAM == 0) gaps[at] = fminf(gaps[at], gap);
      }
    }
    __syncwarp();
    if (lane() == 0) gaps[kept] = 0;
    __syncwarp();
  }
};

template <typename Point>
__global__ void prune(const Point* values, int pitch, u64* lists, i64 nodes, int width,
                      const u64* others, int other_width, int degree, float alpha, u64* spill) {
  i64 node = warp_number();
  if (node >= nodes) return;
  int most = width + other_width, kept = 0;
  u64* room = warp_room(spill, most + (most + 1) / 2);
  Candidates candidates{room, (float*)(room + most), 0};
  u64* list = lists + node * width;
  candidates.merge(list, width, others + node * other_width, other_width);
  for (u64 tier = 1; tier <= 2; tier++) {
    for (int at = 0; kept < degree; at++, kept++) {
      at = candidates.next_open(at, tier == 1 ? 1.f : alpha);
      if (at >= candidates.count) break;
      u64 edge = candidates.edges[at];
      if (lane() == 0) list[kept] = tier << TIER_SHIFT | edge >> 34 << 32 | (u32)edge;
      candidates.keep(at, values, pitch, alpha);
    }
  }
  for (int at = kept + lane(); at < width; at += WARP) list[at] = NO_EDGE;
}
