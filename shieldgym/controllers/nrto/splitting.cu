// NRTO's two splitting solvers on a GPU. One block solves one subproblem: it factorises, iterates,
// tests for convergence and adapts rho, all without the host. The loops are those of full_admm.py,
// and of consensus.py with douglas_rachford.py. packing.py lays out the arrays.
//
// Launch one block of whole warps for each subproblem. Every thread of a block holds the same
// scalars, so all of them take the same branches. Each step that writes an array ends at a barrier.
// Keep this file ASCII and free of includes: NVRTC compiles it as it is, and so do the tests' g++.

constexpr int LANES = 32;
constexpr unsigned ALL_LANES = 0xffffffffu;
constexpr double RELAXATION = 1.6;
constexpr double RUNNING = 0.0, FINISHED = 1.0, MISFIT = -1.0;  // a subproblem's status
constexpr int STEPWISE = 0, BY_CONES = 1;                       // or else by gains

struct Header {
    double result_size, work_size, count, steps, inputs, states, width, columns, form;
    double radius, rho, tolerance, max_iterations;
};

// ---- Loops that a block's threads share

template <class Body>
__device__ void each(int count, Body body) {
    for (int i = threadIdx.x; i < count; i += blockDim.x) body(i);
    __syncthreads();
}

// A butterfly leaves the same bits in every lane.
__device__ double warp_sum(double value) {
    for (int distance = LANES / 2; distance > 0; distance /= 2)
        value += __shfl_xor_sync(ALL_LANES, value, distance);
    return value;
}

// One warp sums each row, with neighbouring lanes on neighbouring entries.
template <class Term, class Store>
__device__ void each_row(int rows, int length, Term term, Store store) {
    const int lane = threadIdx.x % LANES;
    for (int row = threadIdx.x / LANES; row < rows; row += blockDim.x / LANES) {
        double total = 0.0;
        for (int i = lane; i < length; i += LANES) total += term(row, i);
        total = warp_sum(total);
        if (lane == 0) store(row, total);
    }
    __syncthreads();
}

// Returns the sum of the terms' squares to every thread.
template <class Term>
__device__ double squares(int count, Term term) {
    __shared__ double parts[LANES];
    double total = 0.0;
    for (int i = threadIdx.x; i < count; i += blockDim.x) {
        const double value = term(i);
        total += value * value;
    }
    total = warp_sum(total);
    if (threadIdx.x % LANES == 0) parts[threadIdx.x / LANES] = total;
    __syncthreads();
    total = 0.0;
    for (unsigned warp = 0; warp < blockDim.x / LANES; ++warp) total += parts[warp];
    __syncthreads();
    return total;
}

template <class Term>
__device__ double sum(int count, Term term) {
    double total = 0.0;
    for (int i = 0; i < count; ++i) total += term(i);
    return total;
}

// Gauss-Jordan elimination in place. The matrix is positive definite, and so needs no pivoting.
__device__ void invert(double* matrix, int size, double* row, double* column) {
    for (int k = 0; k < size; ++k) {
        each(size, [&](int i) {
            row[i] = (i == k ? 1.0 : matrix[k * size + i]) / matrix[k * size + k];
            column[i] = matrix[i * size + k];
        });
        each(size * size, [&](int e) {
            const int i = e / size, j = e % size;
            matrix[e] = i == k ? row[j] : (j == k ? 0.0 : matrix[e]) - column[i] * row[j];
        });
    }
}

__device__ void multiply(const double* matrix, int size, const double* vector, double* out) {
    each_row(
        size, size, [&](int i, int j) { return matrix[i * size + j] * vector[j]; },
        [&](int i, double total) { out[i] = total; });
}

__device__ bool is_finite(double value) { return fabs(value) <= 1.7e308; }

__device__ double rebalanced(double rho, double primal, double dual) {
    const double ratio = fmin(fmax(sqrt(primal / fmax(dual, 1e-300)), 0.1), 10.0);
    return 1.0 / 3.0 < ratio && ratio < 3.0 ? rho : fmin(fmax(rho * ratio, 1e-3), 1e6);
}

// ---- One subproblem

template <class T>
__device__ T* take(T*& next, int count) {
    next += count;
    return next - count;
}

// What lasts from one launch to the next, beside the arrays.
struct Progress {
    double rho, factored, accuracy, iteration;
};

struct Problem {
    const Header* header;
    int count, steps, inputs, states, width, form;
    int size, gain_size, stride, stacked, order, kept;
    const double *base, *trust, *values, *penalties, *slopes, *by_step, *offsets, *spread;
    const double *eigenvalues, *bases, *gram, *first_point, *first_dual;
    double *report, *point, *dual, *change, *gains;
    Progress* progress;
    double *input_inverse, *row[7], *ball[3], *gain[2], *cone[4];
    double *gain_inverse, *pivots, *pushes;
    bool fits;

    __device__ Problem(const double* given, double* result, double* work) {
        double *const result_start = result, *const work_start = work;
        header = (const Header*)take(given, sizeof(Header) / sizeof(double));
        count = (int)header->count, steps = (int)header->steps, inputs = (int)header->inputs;
        states = (int)header->states, width = (int)header->width, form = (int)header->form;
        size = steps * inputs, gain_size = size * states, stacked = steps * states;
        stride = 1 + width, kept = count * (int)header->columns;
        order = form == STEPWISE ? 0 : form == BY_CONES ? count * width : gain_size;

        base = take(given, size), trust = take(given, size);
        values = take(given, count), penalties = take(given, count);
        slopes = take(given, count * size), by_step = take(given, count * size);
        offsets = take(given, count * width);
        spread = take(given, form == STEPWISE ? stacked : stacked * width);
        eigenvalues = take(given, form == STEPWISE ? size : 0);
        bases = take(given, form == STEPWISE ? size * inputs : 0);
        gram = take(given, order * order);
        first_point = take(given, kept), first_dual = take(given, kept);

        report = take(result, 3), point = take(result, kept), dual = take(result, kept);
        change = take(result, size), gains = take(result, gain_size);

        progress = (Progress*)take(work, sizeof(Progress) / sizeof(double));
        input_inverse = take(work, count * count);
        for (double*& one : row) one = take(work, count);
        for (double*& one : ball) one = take(work, size);
        for (double*& one : gain) one = take(work, gain_size);
        for (double*& one : cone) one = take(work, count * stride);
        gain_inverse = take(work, order * order), pivots = take(work, 2 * order);
        pushes = take(work, form == STEPWISE ? 0 : count * stacked);
        fits = result - result_start == (long long)header->result_size &&
               work - work_start == (long long)header->work_size;
    }

    // The methods below use row[0], row[1], gain[0] and cone[0] as they please.

    __device__ double diagonal(double rho, int i) const { return 1.0 + rho * trust[i] * trust[i]; }

    // Prepares `best_inputs` for this weight on the constraints, and `best_gains`.
    __device__ void factor(double rho, double weight) const {
        each_row(
            count * count, size,
            [&](int e, int i) {
                return slopes[e / count * size + i] * slopes[e % count * size + i] /
                       diagonal(rho, i);
            },
            [&](int e, double total) {
                input_inverse[e] = total + (e / count == e % count ? 1.0 / weight : 0.0);
            });
        invert(input_inverse, count, row[0], row[1]);
        each(order * order, [&](int e) {
            gain_inverse[e] = gram[e] + (e / order == e % order ? 1.0 / rho : 0.0);
        });
        invert(gain_inverse, order, pivots, pivots + order);
    }

    // Minimises |base + u|^2 + weight |Bu - aim|^2 + rho |trust u - ball_aim|^2, by Woodbury's
    // identity. It sets `change`, and gives each entry of Bu to `store`.
    template <class Aim, class BallAim, class Store>
    __device__ void best_inputs(double rho, Aim aim, BallAim ball_aim, Store store) const {
        auto used = [&](int j, int i) { return slopes[j * size + i] * change[i]; };
        each(size, [&](int i) {
            change[i] = (rho * trust[i] * ball_aim(i) - base[i]) / diagonal(rho, i);
        });
        each_row(count, size, used, [&](int j, double total) { row[0][j] = aim(j) - total; });
        multiply(input_inverse, count, row[0], row[1]);
        each(size, [&](int i) {
            const double pull = sum(count, [&](int j) { return slopes[j * size + i] * row[1][j]; });
            change[i] += pull / diagonal(rho, i);
        });
        each_row(count, size, used, store);
    }

    // Sets out to the sum of each cone's transposed matrix times its vector(j, i).
    template <class Vector>
    __device__ void adjoint(Vector vector, double* out) const {
        if (form != STEPWISE)
            each(count * stacked, [&](int e) {
                const int j = e / stacked, c = e % stacked;
                pushes[e] = sum(width, [&](int i) { return spread[c * width + i] * vector(j, i); });
            });
        each(gain_size, [&](int e) {
            const int input = e / states, c = input / inputs * states + e % states;
            const double total = sum(count, [&](int j) {
                const double push = form == STEPWISE ? vector(j, c) : pushes[j * stacked + c];
                return by_step[j * size + input] * push;
            });
            out[e] = form == STEPWISE ? spread[c] * total : total;
        });
    }

    // Minimises |K|^2 + rho |y(K) - aim|^2, where y(K) is the cones' vectors. It sets `gains`, and
    // the vectors of `reached`. Both that and `aim` have a height before each vector.
    template <class Aim>
    __device__ void best_gains(double rho, Aim aim, double* reached) const {
        auto wanted = [&](int j, int i) {
            return aim(j * stride + 1 + i) - offsets[j * width + i];
        };
        if (form == STEPWISE) {
            adjoint(wanted, gains);
            each(gain_size, [&](int e) {
                const int input = e / states, first = input - input % inputs, i = e % states;
                const double scale = spread[input / inputs * states + i];
                const double total = sum(inputs, [&](int b) {
                    return bases[(first + b) * inputs + input - first] *
                           gains[(first + b) * states + i];
                });
                gain[0][e] = rho * total / (1.0 + rho * eigenvalues[input] * scale * scale);
            });
            each(gain_size, [&](int e) {
                const int input = e / states, first = input - input % inputs, i = e % states;
                gains[e] = sum(inputs, [&](int b) {
                    return bases[input * inputs + b] * gain[0][(first + b) * states + i];
                });
            });
        } else if (form == BY_CONES) {
            each(order, [&](int e) { pivots[e] = wanted(e / width, e % width); });
            multiply(gain_inverse, order, pivots, cone[0]);
            adjoint([&](int j, int i) { return cone[0][j * width + i]; }, gains);
        } else {
            adjoint(wanted, gain[0]);
            multiply(gain_inverse, order, gain[0], gains);
        }

        auto push = [&](int j, int c) {
            const int first = c / states * inputs, i = c % states;
            return sum(inputs, [&](int b) {
                return by_step[j * size + first + b] * gains[(first + b) * states + i];
            });
        };
        if (form != STEPWISE)
            each(count * stacked, [&](int e) { pushes[e] = push(e / stacked, e % stacked); });
        each(count * width, [&](int e) {
            const int j = e / width, i = e % width;
            double total = 0.0;
            if (form != STEPWISE)
                total = sum(stacked, [&](int c) {
                    return pushes[j * stacked + c] * spread[c * width + i];
                });
            else if (i < stacked)
                total = spread[i] * push(j, i);
            reached[j * stride + 1 + i] = total + offsets[e];
        });
    }

    // `project` of splitting.py. It gives each entry of the result to `store`.
    template <class Entry, class Cap, class Store>
    __device__ void project(Entry entry, Cap cap, Store store) const {
        each_row(
            count, width,
            [&](int j, int i) {
                const double value = entry(j * stride + 1 + i);
                return value * value;
            },
            [&](int j, double total) {
                const double length = sqrt(total), height = entry(j * stride);
                const double lift = fmin(fmax(fmax(0.5 * (length - height), -height), 0.0), cap(j));
                row[0][j] = lift;
                row[1][j] = lift < length ? 1.0 - lift / length : 0.0;
            });
        each(count * stride, [&](int e) {
            const int j = e / stride;
            store(e, e == j * stride ? entry(e) + row[0][j] : entry(e) * row[1][j]);
        });
    }

    // Returns the factor that brings a vector into the trust region.
    template <class Entry>
    __device__ double into_ball(Entry entry) const {
        return header->radius / fmax(sqrt(squares(size, entry)), header->radius);
    }

    __device__ double solution_size() const {
        const double of_inputs = squares(size, [&](int i) { return base[i] + change[i]; });
        return sqrt(of_inputs + squares(gain_size, [&](int e) { return gains[e]; }));
    }

    // Ends a launch.
    __device__ void leave(
        const Progress& now, bool finished, bool converged, double* status) const {
        if (threadIdx.x == 0) {
            *progress = now;
            report[0] = now.rho, report[1] = converged, report[2] = now.iteration;
            *status = finished ? FINISHED : RUNNING;
        }
    }
};

// ---- The solvers. Each runs about `budget` inner iterations, or until it has finished.

// While it runs, `dual` holds the multipliers divided by -rho.
__device__ void run_full_admm(const Problem& p, Progress now, int budget, double* status) {
    double *const point = p.point, *const dual = p.dual, *const reached = p.cone[1];
    double *const old = p.cone[2], *const ball = p.ball[0], *const ball_dual = p.ball[1];
    double* const old_ball = p.ball[2];
    if (now.iteration == 0.0) {
        each(p.kept, [&](int e) { dual[e] /= -now.rho; });
        each(p.size, [&](int i) { ball[i] = ball_dual[i] = 0.0; });
    }
    bool finished = false, converged = false;
    for (; budget > 0 && !finished; --budget) {
        const double rho = now.rho;
        const long long iteration = (long long)++now.iteration;
        if (now.factored != rho) p.factor(rho, rho);
        now.factored = rho;

        auto wanted = [&](int e) { return point[e] - dual[e]; };
        p.best_inputs(
            rho, [&](int j) { return -p.values[j] - wanted(j * p.stride); },
            [&](int i) { return ball[i] - ball_dual[i]; },
            [&](int j, double used) { reached[j * p.stride] = -p.values[j] - used; });
        p.best_gains(rho, wanted, reached);

        auto aim = [&](int e) {
            return RELAXATION * reached[e] + (1.0 - RELAXATION) * point[e] + dual[e];
        };
        p.project(
            aim, [&](int j) { return p.penalties[j] / rho; },
            [&](int e, double moved) {
                dual[e] = aim(e) - moved, old[e] = point[e], point[e] = moved;
            });
        auto stepped = [&](int i) { return p.trust[i] * p.change[i]; };
        auto ball_aim = [&](int i) {
            return RELAXATION * stepped(i) + (1.0 - RELAXATION) * ball[i] + ball_dual[i];
        };
        const double shrink = p.into_ball(ball_aim);
        each(p.size, [&](int i) {
            const double aimed = ball_aim(i);
            old_ball[i] = ball[i], ball[i] = shrink * aimed, ball_dual[i] = aimed - ball[i];
        });

        finished = now.iteration >= p.header->max_iterations;
        if (iteration % 10 != 0) continue;
        const double size = p.solution_size();
        double price = squares(p.kept, [&](int e) { return dual[e]; });
        price = rho * sqrt(price + squares(p.size, [&](int i) { return ball_dual[i]; }));
        double primal = squares(p.kept, [&](int e) { return reached[e] - point[e]; });
        primal = sqrt(primal + squares(p.size, [&](int i) { return stepped(i) - ball[i]; }));
        primal *= fmax(size, price) / ((size + 1e-2) * (size + 1e-2));
        auto step = [&](int e) { return point[e] - old[e]; };
        p.adjoint([&](int j, int i) { return step(j * p.stride + 1 + i); }, p.gain[1]);
        double moved = squares(p.size, [&](int i) {
            const double pull =
                sum(p.count, [&](int j) { return step(j * p.stride) * p.slopes[j * p.size + i]; });
            return (ball[i] - old_ball[i]) * p.trust[i] - pull;
        });
        moved = sqrt(moved + squares(p.gain_size, [&](int e) { return p.gain[1][e]; }));
        moved *= rho / (size + 1e-2);

        converged = primal < p.header->tolerance && moved < p.header->tolerance;
        if (converged || !is_finite(primal + moved)) {
            finished = true;
        } else if (iteration % 50 == 0) {
            now.rho = rebalanced(rho, primal, moved);
            each(p.kept, [&](int e) { dual[e] *= rho / now.rho; });
            each(p.size, [&](int i) { ball_dual[i] *= rho / now.rho; });
        }
    }
    if (finished) each(p.kept, [&](int e) { dual[e] *= -now.rho; });
    p.leave(now, finished, converged, status);
}

// Block 7a. It sets `needed`, and returns how many iterations it took.
template <class Target>
__device__ int split_gains(const Problem& p, const Progress& now, Target target, double* needed) {
    double *const cones = p.cone[1], *const reached = p.cone[2], *const move = p.cone[3];
    int iteration = 0;
    while (iteration < 100) {
        ++iteration;
        each(p.count, [&](int j) {
            reached[j * p.stride] = 0.5 * (target(j) + cones[j * p.stride]);
        });
        p.best_gains(now.rho, [&](int e) { return cones[e]; }, reached);
        p.project(
            [&](int e) { return 2.0 * reached[e] - cones[e]; }, [](int) { return 1.7e308; },
            [&](int e, double inside) {
                move[e] = inside - reached[e], cones[e] += RELAXATION * move[e];
            });
        if (iteration % 5 != 0) continue;
        if (sqrt(squares(p.count * p.stride, [&](int e) { return move[e]; })) < now.accuracy) break;
    }
    each_row(
        p.count, p.width,
        [&](int j, int i) { return reached[j * p.stride + 1 + i] * reached[j * p.stride + 1 + i]; },
        [&](int j, double total) {
            const double length = sqrt(total), height = reached[j * p.stride];
            needed[j] = height > length ? height : length;
        });
    return iteration;
}

// Block 7b. It sets `sizes`, and returns how many iterations it took.
template <class Target>
__device__ int split_inputs(const Problem& p, const Progress& now, Target target, double* sizes) {
    double *const rows = p.row[2], *const move = p.row[3];
    double *const ball = p.ball[0], *const ball_move = p.ball[1];
    int iteration = 0;
    while (iteration < 100) {
        ++iteration;
        p.best_inputs(
            now.rho, [&](int j) { return rows[j] - p.values[j] - target(j); },
            [&](int i) { return ball[i]; },
            [&](int j, double total) {
                const double used = p.values[j] + total, row = 0.5 * (used + target(j) + rows[j]);
                const double reflected = 2.0 * row - rows[j];
                const double allowed =
                    reflected - fmin(fmax(reflected, 0.0), p.penalties[j] / now.rho);
                move[j] = allowed - row, rows[j] += RELAXATION * move[j], sizes[j] = allowed - used;
            });
        auto reflected = [&](int i) { return 2.0 * p.trust[i] * p.change[i] - ball[i]; };
        const double shrink = p.into_ball(reflected);
        each(p.size, [&](int i) {
            ball_move[i] = shrink * reflected(i) - p.trust[i] * p.change[i];
            ball[i] += RELAXATION * ball_move[i];
        });
        if (iteration % 5 != 0) continue;
        const double of_rows = squares(p.count, [&](int j) { return move[j]; });
        if (sqrt(of_rows + squares(p.size, [&](int i) { return ball_move[i]; })) < now.accuracy)
            break;
    }
    return iteration;
}

__device__ void run_dr(const Problem& p, Progress now, int budget, double* status) {
    double *const sizes = p.point, *const price = p.dual;
    double *const needed = p.row[4], *const old = p.row[5], *const blend = p.row[6];
    if (now.iteration == 0.0) {
        auto offset = [&](int j, int i) { return p.offsets[j * p.width + i]; };
        each(p.count * p.width, [&](int e) { p.cone[1][e + e / p.width + 1] = p.offsets[e]; });
        each_row(
            p.count, p.width, [&](int j, int i) { return offset(j, i) * offset(j, i); },
            [&](int j, double total) { p.cone[1][j * p.stride] = sqrt(total), p.row[2][j] = 0.0; });
        each(p.size, [&](int i) { p.ball[0][i] = 0.0; });
    }
    bool finished = false, converged = false;
    while (budget > 0 && !finished) {
        const double rho = now.rho, tolerance = p.header->tolerance;
        const long long iteration = (long long)++now.iteration;
        if (now.factored != rho) p.factor(rho, 0.5 * rho);
        now.factored = rho;

        budget -= split_gains(p, now, [&](int j) { return sizes[j] - price[j] / rho; }, needed);
        each(p.count, [&](int j) {
            old[j] = sizes[j], blend[j] = RELAXATION * needed[j] + (1.0 - RELAXATION) * sizes[j];
        });
        budget -= split_inputs(p, now, [&](int j) { return blend[j] + price[j] / rho; }, sizes);
        each(p.count, [&](int j) { price[j] += rho * (blend[j] - sizes[j]); });

        const double gap = sqrt(squares(p.count, [&](int j) { return needed[j] - sizes[j]; }));
        const double moved = sqrt(squares(p.count, [&](int j) { return sizes[j] - old[j]; }));
        const double paid = sqrt(squares(p.count, [&](int j) { return price[j]; }));
        const double size = p.solution_size();
        const double weight = fmax(size, paid) / ((size + 1e-2) * (size + 1e-2));
        const double primal = gap * weight, dual = rho * moved / (size + 1e-2);
        converged = primal < tolerance && dual < tolerance && now.accuracy * weight < tolerance;
        if (converged || !is_finite(primal + dual)) {
            finished = true;
            break;
        }
        now.accuracy = fmin(now.accuracy, fmax(0.02 * fmax(gap, moved), 1e-12));
        if (iteration % 5 == 0) now.rho = rebalanced(rho, primal, dual);
        finished = now.iteration >= p.header->max_iterations;
    }
    p.leave(now, finished, converged, status);
}

// `given` starts with three offsets for each subproblem: into itself, `results` and `work`.
// `launches` counts the earlier launches on these arrays.
template <void run(const Problem&, Progress, int, double*)>
__device__ void enter(
    const double* given, double* results, double* work, double* statuses,
    long long launches, long long budget)
{
    const double* const offsets = given + 3 * (long long)blockIdx.x;
    double* const status = statuses + blockIdx.x;
    if (launches > 0 && *status != RUNNING) return;
    const Problem p(
        given + (long long)offsets[0], results + (long long)offsets[1],
        work + (long long)offsets[2]);
    if (!p.fits) {
        if (threadIdx.x == 0) *status = MISFIT;
        return;
    }
    Progress now = {p.header->rho, 0.0, 1e-3, 0.0};
    if (launches > 0) now = *p.progress;
    else each(p.kept, [&](int e) { p.point[e] = p.first_point[e], p.dual[e] = p.first_dual[e]; });
    run(p, now, (int)budget, status);
}

// The bound on the block's size keeps the compiler within the registers that such a block has.
extern "C" __global__ void __launch_bounds__(256) full_admm(
    const double* given, double* results, double* work, double* statuses,
    long long launches, long long budget)
{
    enter<run_full_admm>(given, results, work, statuses, launches, budget);
}

extern "C" __global__ void __launch_bounds__(256) dr(
    const double* given, double* results, double* work, double* statuses,
    long long launches, long long budget)
{
    enter<run_dr>(given, results, work, statuses, launches, budget);
}
