// Backend.project on a GPU: one warp moves one (t, y) towards the cone |y| <= t.
//
// Launch it on a line of blocks, each a whole number of warps. Arrays are C-contiguous, with
// `count` rows, and the vectors have `width` columns. Keep this file ASCII and free of includes:
// NVRTC compiles it as it is, and so does the host harness of the tests.

constexpr int LANES = 32;
constexpr unsigned ALL_LANES = 0xffffffffu;

extern "C" __global__ void project_cones(
    const double* __restrict__ heights,
    const double* __restrict__ vectors,
    const double* __restrict__ caps,
    double* __restrict__ new_heights,
    double* __restrict__ new_vectors,
    long long count,
    long long width)
{
    const long long cone = ((long long)blockIdx.x * blockDim.x + threadIdx.x) / LANES;
    const int lane = threadIdx.x % LANES;
    if (cone >= count) return;  // A warp leaves as a whole, so no shuffle misses a lane.

    // Neighbouring lanes read neighbouring entries, which coalesces the loads.
    const long long row = cone * width;
    double squares = 0.0;
    for (long long i = lane; i < width; i += LANES) squares += vectors[row + i] * vectors[row + i];

    // A butterfly leaves the same bits in every lane, so all of them take the same case below.
    for (int distance = LANES / 2; distance > 0; distance /= 2)
        squares += __shfl_xor_sync(ALL_LANES, squares, distance);

    const double length = sqrt(squares), height = heights[cone];
    const double lift = fmin(fmax(fmax(0.5 * (length - height), -height), 0.0), caps[cone]);
    const double shrink = lift < length ? 1.0 - lift / length : 0.0;
    if (lane == 0) new_heights[cone] = height + lift;
    for (long long i = lane; i < width; i += LANES) new_vectors[row + i] = shrink * vectors[row + i];
}
