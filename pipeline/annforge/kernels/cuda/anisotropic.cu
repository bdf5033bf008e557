// ScaNN's choices that weigh an error by its direction. A warp per row.

constexpr int SWEEPS = 10;

template <typename Value>
__global__ void soar(const Value* vectors, i64 rows, int dim, const float* centroids,
                     const int* labels, const int* candidates, int width, float strength,
                     int* second) {
  i64 number = warp_number();
  if (number >= rows) return;
  const Value* row = vectors + number * dim;
  const float* own = centroids + (i64)labels[number] * dim;
  float square = 0;
  for (int j = lane(); j < dim; j += WARP) square += (row[j] - own[j]) * (row[j] - own[j]);
  square = team_sum(square);
  float least = (1 + strength) * square;
  int chosen = labels[number];
  for (int nth = 0; nth < width && square > 0; nth++) {
    int leaf = candidates[number * width + nth];
    if (leaf < 0 || leaf == labels[number]) continue;
    float distance = 0, along = 0;
    for (int j = lane(); j < dim; j += WARP) {
      float error = row[j] - centroids[(i64)leaf * dim + j];
      distance += error * error, along += error * (row[j] - own[j]);
    }
    distance = team_sum(distance), along = team_sum(along);
    float loss = distance + strength * (along / square) * along;
    if (loss < least) least = loss, chosen = leaf;
  }
  if (lane() == 0) second[number] = chosen;
}

__device__ inline double widened(u32 rounded) { return __uint_as_float(rounded << 16); }

// Rounds coordinates the other way while that lowers |e|^2 + extra * (e . row)^2. Each change
// alters the next, so of 32 coordinates that are tried at once, only the first to gain changes.
__device__ inline void shape(const float* row, int dim, double extra, u16* rounded) {
  double along = 0;
  for (int j = lane(); j < dim; j += WARP) along += (row[j] - widened(rounded[j])) * row[j];
  along = team_sum(along);
  bool changed = true;
  for (int sweep = 0; sweep < SWEEPS && changed; sweep++) {
    changed = false;
    for (int base = 0; base < dim; base += WARP) {
      int j = base + lane();
      double value = j < dim ? row[j] : 0.f;
      u32 bits = j < dim ? rounded[j] : 0;
      u32 other = fabs(value) > fabs(widened(bits)) ? bits + 1 : bits - 1;
      double error = value - widened(bits), new_error = value - widened(other);
      for (bool waiting = error != 0;;) {
        double moved = along + (new_error - error) * value;
        double gain = error * error - new_error * new_error;
        gain += extra * (along * along - moved * moved);
        u32 gaining = __ballot_sync(ALL, waiting && gain > 0);
        if (!gaining) break;
        along = __shfl_sync(ALL, moved, first_lane(gaining)), changed = true;
        if (lane() == first_lane(gaining)) rounded[j] = (u16)other;
        waiting = waiting && lane() > first_lane(gaining);
      }
    }
  }
}

__global__ void to_bfloat16(const float* vectors, i64 rows, int dim, double threshold, u16* out) {
  i64 number = warp_number();
  if (number >= rows) return;
  const float* row = vectors + number * dim;
  double square = 0, limit = threshold * threshold;
  for (int j = lane(); j < dim; j += WARP) {
    u32 bits = __float_as_uint(row[j]);
    out[number * dim + j] = (u16)((bits + 0x7fff + (bits >> 16 & 1)) >> 16);
    square += (double)row[j] * row[j];
  }
  square = team_sum(square);
  if (square / dim < limit && limit < square) {  // outside this range, shaping does harm
    double share = limit / square;
    shape(row, dim, ((dim - 1) * share / (1 - share) - 1) / square, out + number * dim);
  }
}
