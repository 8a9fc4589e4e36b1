// The rows around the seam of a cyclic slot. There the channel jumps from its last state back to
// its first, and at high SNR that leaves a few directions nearly erased. If only slots mix, these
// fall on the same few rows of symbols in every slot, and one variance for the frame would get them
// stuck. So those rows keep variances of their own, and are solved exactly with the others held:
// before the frame's solve, so that their errors do not enter it, and again after it.
#pragma once

#include "detection/linear/slot_system.hpp"

namespace {

template <class T> class Seam {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    static constexpr Index MAX_SIZE = 48;  // of a block, which bounds the cost of its factors
    Worker &worker;
    const SlotSystem<T> &system;
    const Index M, N;
    Index size = 0;  // of the block, which has a margin beyond the rows that are kept
    SmallMatrix<T> *blocks = nullptr;
    Buffer<C> grams, pulses, columns, first;
    T scales[MAX_SIZE];
    bool has_first;  // whether the block was solved before the frame

    Index row(Index i) const { return i < size / 2 ? M - size / 2 + i : i - size / 2; }

    void build_gram(Index s, C *gram) {
        const SlotNodes<T> &nodes = system.channel.nodes;
        const T unitary = T(1 / sqrt(double(M)));
        for (int q = 0; q < nodes.count; q++)
            system.channel.fft.template run<INVERSE>(pulses.data + q * M, nodes.response(s, 0, q));
        constexpr Index CHUNK = 8;  // rows of H at a time, which stay in the first-level cache
        C *h = columns.reserve(worker, MAX_SIZE * CHUNK);
        memset(gram, 0, size * size * sizeof(C));
        for (Index first = 0; first < M; first += CHUNK) {
            checkpoint_every(16, first / CHUNK, worker);
            for (Index i = 0; i < size; i++)
                for (Index k = 0, time = first; k < CHUNK; k++, time++) {
                    const Index lag = time - row(i) + (time < row(i) ? M : 0);
                    C sum = {};
                    for (int q = 0; time < M && q < nodes.count; q++)
                        sum += pulses[q * M + lag] * nodes.basis(q)[time];
                    h[i * CHUNK + k] = sum * unitary;
                }
            for (Index i = 0; i < size; i++)
                for (Index j = 0; j <= i; j++) {
                    C straight = {}, crossed = {};
                    UNROLLED for (Index k = 0; k < CHUNK; k++) {
                        straight += h[j * CHUNK + k] * h[i * CHUNK + k].re;
                        crossed += h[j * CHUNK + k] * h[i * CHUNK + k].im;
                    }
                    gram[i * size + j] += C{straight.re + crossed.im, straight.im - crossed.re};
                }
        }
    }

  public:
    Index reach = 0;  // rows kept on each side
    double unexplained[MAX_SIZE], explained[MAX_SIZE];
    T ridges[MAX_SIZE];

    Seam(Worker &worker, const SlotModel &model, const SlotSystem<T> &system)
        : worker(worker), system(system), M(model.M), N(model.N) {}

    // For a new channel. The directions in question spread over a few times its delay spread.
    void select(bool is_needed, const Tuning &tuning) {
        const SlotPaths<T> &paths = system.channel.paths;
        double power = 1e-300, mean = 0, square = 0;
        for (Index d = 0, p = 0; d < paths.delay_count; d++)
            for (const double delay = paths.delays[d]; p < paths.ends[d]; p++)
                power += paths.powers[p], mean += paths.powers[p] * delay,
                    square += paths.powers[p] * delay * delay;
        const double spread = sqrt(larger(square / power - pow(mean / power, 2), 0.0));
        const Index margin = Index(tuning.seam_margin);
        const double rows = tuning.seam_rows + tuning.seam_spreads * spread;
        reach = is_needed ? Index(smaller<double>(rows, MAX_SIZE / 2 - margin)) : 0;
        if (!reach) return;
        if (!blocks) {
            blocks = allocate<SmallMatrix<T>>(worker, ceil_div(N, W));
            for (Index s = 0; s * W < N; s++)
                blocks[s] = SmallMatrix<T>(worker, smaller(MAX_SIZE, M));
            first.reserve(worker, ceil_div(N, W) * MAX_SIZE);
        }
        size = smaller(2 * (reach + margin), M);
        grams.reserve(worker, ceil_div(N, W) * size * size);
        pulses.reserve(worker, system.channel.nodes.count * M);
        for (Index s = 0; s * W < N; s++) build_gram(s, grams.data + s * size * size);
    }

    // Calls `visit(place in the block, row)` for the whole block, or for the rows that are kept.
    template <class Visit> void for_rows(bool all, Visit visit) const {
        for (Index i = 0; reach && i < size; i++)
            if (all || row(i) < reach || row(i) >= M - reach) visit(i, row(i));
    }

    // For new ridges.
    void prepare() {
        const Index n = size;
        has_first = false;
        for (Index i = 0; i < n; i++)
            scales[i] = T(1 / sqrt(ridges[i])), unexplained[i] = explained[i] = 0;
        for (Index s = 0; s * W < N; s++) {
            const C *gram = grams.data + s * n * n;
            for (Index i = 0; i < n; i++)
                for (Index j = 0; j <= i; j++)
                    blocks[s].matrix[i * n + j] = gram[i * n + j] * (scales[i] * scales[j]);
            blocks[s].factorize(n);
            const V inside = first_lanes<T>(N - s * W) / T(N);
            for (Index i = 0; i < n; i++) {
                const auto own = blocks[s].shares(n, i);
                unexplained[i] += sum_lanes(own.unexplained * inside);
                explained[i] += sum_lanes(own.explained * inside);
            }
        }
    }

    // Takes the block's own solution out of the gradients' right side.
    void solve_first(const Gradients<T> &gradients) {
        const Index height = round_up(M, W);
        has_first = true;
        for (Index s = 0; s * W < N; s++) {
            C *own = first.data + s * size, *values = gradients.solution + s * height;
            system.channel.fft.template run<INVERSE>(values, gradients.residual + s * height);
            for (Index i = 0; i < size; i++) own[i] = values[row(i)] * scales[i];
            blocks[s].solve(size, own);
            memset(values, 0, M * sizeof(C));
            for (Index i = 0; i < size; i++)
                values[row(i)] = (own[i] = own[i] * scales[i]) * (T(1) / M);
            system.channel.fft.template run<FORWARD>(values);
        }
        system.forward(gradients.solution), system.adjoint(system.rx_signal, gradients.product);
        for (Index i = 0; i < system.size; i++) gradients.residual[i] -= gradients.product[i];
    }

    // `change` is the solution in the time domain, for one ridge; `ridges` are the block's own.
    void solve(const Plane<T> &change, T ridge) const {
        const Index n = size;
        for (Index s = 0; s * W < N; s++) {
            const C *gram = grams.data + s * n * n;
            C *u = change.strip(s), sides[MAX_SIZE], whole[MAX_SIZE];
            for (Index i = 0; i < n; i++) {
                const C own = whole[i] = has_first ? u[row(i)] + first[s * n + i] : u[row(i)];
                C sum = own * gram[i * n + i].re + u[row(i)] * ridge;
                for (Index j = 0; j < i; j++) {
                    add_product(sum, gram[i * n + j], whole[j]);
                    add_product(sides[j], conj(gram[i * n + j]), own);
                }
                sides[i] = sum;
            }
            for (Index i = 0; i < n; i++) sides[i] = sides[i] * scales[i];
            blocks[s].solve(n, sides);
            for (Index i = 0; i < n; i++) u[row(i)] = sides[i] * scales[i];
        }
    }
};

}  // namespace
