// Rows one by one: their lengths, their points, and their sums by label.

// A warp per row.
template <typename Value>
__global__ void squared_norms(const Value* vectors, i64 rows, int dim, double* out) {
  i64 row = warp_number();
  if (row >= rows) return;
  double total = 0;
  for (int j = lane(); j < dim; j += WARP) {
    double value = vectors[row * dim + j];
    total += value * value;
  }
  total = team_sum(total);
  if (lane() == 0) out[row] = total;
}

__device__ inline void store_point(float* out, float value) { *out = value; }
__device__ inline void store_point(i8* out, float value) { *out = (i8)rintf(value); }

// A warp per row. Columns from `dim` to `pitch` are padding.
template <typename Value, typename Point>
__global__ void to_points(const Value* vectors, i64 rows, int dim, const float* origin, float scale,
                          float limit, Point* out, int pitch) {
  i64 row = warp_number();
  if (row >= rows) return;
  for (int j = lane(); j < pitch; j += WARP) {
    float value = j < dim ? ((float)vectors[row * dim + j] - origin[j]) * scale : 0.f;
    store_point(out + row * pitch + j, fmaxf(-limit, fminf(limit, value)));
  }
}

// A block per label and 32 columns. `order[bounds[l]:bounds[l + 1]]` are the rows of label l.
// Atomic float sums would differ from run to run; these add in a fixed order.
template <typename Value>
__global__ void sum_by_label(const Value* vectors, int dim, const i64* order, const i64* bounds,
                             const double* weights, double* sums) {
  __shared__ double shares[WARPS][WARP];
  int strips = (dim + WARP - 1) / WARP, column = blockIdx.x % strips * WARP + lane();
  i64 label = blockIdx.x / strips;
  double total = 0;
  if (column < dim) {
    for (i64 at = bounds[label] + warp_in_block(); at < bounds[label + 1]; at += WARPS) {
      i64 row = order[at];
      total += (weights ? weights[row] : 1.0) * vectors[row * dim + column];
    }
  }
  shares[warp_in_block()][lane()] = total;
  __syncthreads();
  if (warp_in_block() == 0 && column < dim) {
    for (int warp = 1; warp < WARPS; warp++) total += shares[warp][lane()];
    sums[label * dim + column] = total;
  }
}

// A warp per row.
template <typename Value>
__global__ void dot_by_label(const Value* vectors, i64 rows, int dim, const int* labels,
                             const double* table, double* out) {
  i64 row = warp_number();
  if (row >= rows) return;
  const double* other = table + (i64)labels[row] * dim;
  double total = 0;
  for (int j = lane(); j < dim; j += WARP) total += vectors[row * dim + j] * other[j];
  total = team_sum(total);
  if (lane() == 0) out[row] = total;
}
