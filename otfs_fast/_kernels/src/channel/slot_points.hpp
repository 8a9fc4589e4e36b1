// A slot's pulses at a few points between samples, as direct sums over its spectrum. The points lie
// within a delay of the slot's ends, so where some error is allowed, fewer sums span them all.
#pragma once

#include "channel/slot_paths.hpp"

namespace {

template <class T> class SlotPoints {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int BLOCK = 4, MAX_RANK = 16;
    Worker &worker;
    const Index M, pitch;
    Index rank = 0;   // of the basis in use; 0 if each point has its own sum
    Index found = 0;  // vectors in the basis
    C *even, *odd;
    Buffer<Index> places;
    Buffer<Cx<T>> ramps, residuals, basis;
    Buffer<T> mixing, leftovers;  // each point's share of each basis vector, and what remains of it
    Buffer<C> sums;
    T worst[MAX_RANK + 1];  // the largest leftover, by rank

    // Subcarriers h and -h share their products: `even` gets their sums, `odd` j times their
    // differences.
    void project(const C *spectrum, const Cx<T> *table, Index rows) const {
        const Index half = M / 2;
        for (Index h = 0; h <= half; h++) {
            const C up = 2 * h < M ? spectrum[h] : C{}, down = h ? spectrum[M - h] : C{};
            even[h] = up + down, odd[h] = {down.im - up.im, up.re - down.re};
        }
        for (Index first = 0; first < rows; first += BLOCK) {
            C block[BLOCK] = {};
            const Cx<T> *turns = table + first * pitch;
            for (Index h = 0; h <= half; h++) {
                const C a = even[h], b = odd[h];
                UNROLLED for (int i = 0; i < BLOCK; i++) {
                    block[i] += a * turns[i * pitch + h].re;
                    block[i] += b * turns[i * pitch + h].im;
                }
            }
            UNROLLED for (int i = 0; i < BLOCK; i++)
                sums[first + i] = block[i];
        }
    }

    // Gram-Schmidt with pivoting. Real weights keep the symmetry that `project` relies on.
    void extend_basis() {
        const Index size = 2 * pitch / LANES<T>;
        const auto inner = [=](const V *a, const V *b) {
            V total = {};
            for (Index i = 0; i < size; i++) total += a[i] * b[i];
            return T(sum_lanes(total));
        };
        Index pivot = 0;
        for (Index p = 0; p < count; p++) pivot = leftovers[p] > leftovers[pivot] ? p : pivot;
        V *vector = (V *)basis.data + found * size, *left = (V *)residuals.data;
        const V *chosen = left + pivot * size;
        const T scale = T(1 / sqrt(larger<double>(inner(chosen, chosen), 1e-30)));
        for (Index i = 0; i < size; i++) vector[i] = chosen[i] * scale;
        worst[++found] = 0;
        for (Index p = 0; p < count; p++, left += size) {
            const T share = mixing[p * MAX_RANK + found - 1] = inner(vector, left);
            for (Index i = 0; i < size; i++) left[i] -= vector[i] * share;
            worst[found] = larger(worst[found], leftovers[p] = 2 * inner(left, left));
        }
    }

  public:
    Index count = 0;

    SlotPoints(Worker &worker, Index M, Index pitch)
        : worker(worker),
          M(M),
          pitch(pitch),
          even(allocate<C>(worker, M / 2 + 1)),
          odd(allocate<C>(worker, M / 2 + 1)) {}

    void clear(Index room) {
        count = found = rank = 0;
        places.reserve(worker, room), sums.reserve(worker, room + BLOCK);
        ramps.reserve(worker, (room + BLOCK) * pitch);
    }

    // The value at `time` is kept at `place` of the arrays below.
    void add(double time, Index place) {
        Cx<T> *ramp = ramps.data + count * pitch;
        fill_ramp(ramp, M, time, 1 / sqrt(double(M)));
        memset(ramp + M / 2 + 1, 0, (pitch - M / 2 - 1) * sizeof *ramp);
        places[count++] = place;
    }

    // Each value may be wrong by this share of its power.
    void allow(double error) {
        rank = 0;
        if (error < 1e-9 || count < 3 * BLOCK) return;
        if (!found) {
            memcpy(residuals.reserve(worker, count * pitch), ramps.data,
                   count * pitch * sizeof(Cx<T>));
            basis.reserve(worker, MAX_RANK * pitch), mixing.reserve(worker, count * MAX_RANK);
            memset(leftovers.reserve(worker, count), 0, count * sizeof(T));
        }
        for (Index size = BLOCK; !rank && size <= smaller<Index>(count - BLOCK, MAX_RANK); size++) {
            while (found < size) extend_basis();
            rank = worst[size] <= error ? size : 0;
        }
    }

    void evaluate(const C *spectrum, C *out) const {
        project(spectrum, rank ? basis.data : ramps.data, rank ? rank : count);
        for (Index p = 0; p < count; p++) {
            C value = rank ? C{} : sums[p];
            for (Index k = 0; k < rank; k++) value += sums[k] * mixing[p * MAX_RANK + k];
            out[places[p]] = value;
        }
    }

    void add_adjoint(const C *in, C *spectrum) const {
        for (Index k = 0; k < (rank ? rank : count); k++) {
            C value = rank ? C{} : in[places[k]];
            for (Index p = 0; rank && p < count; p++)
                value += in[places[p]] * mixing[p * MAX_RANK + k];
            sums[k] = value;
        }
        auto ramp_of = [table = rank ? basis.data : ramps.data, pitch = pitch](Index k) {
            return table + k * pitch;
        };
        sum_ramps<true, T>(sums.data, rank ? rank : count, ramp_of, M, spectrum);
    }
};

}  // namespace
