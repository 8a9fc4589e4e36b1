// The channel's change during a slot, as a polynomial through its responses at Gauss points. A few
// points serve any number of paths, and they also average over the slot.
#pragma once

#include "channel/slot_paths.hpp"

namespace {

constexpr int MAX_NODES = 48;

template <class T> class SlotNodes {
    using C = CVec<T>;
    Worker &worker;
    const SlotModel &model;
    const Index rows;
    const double centre, half;
    // For each count of nodes, made when first needed: their places in [-1, 1], and so on.
    struct Rule {
        double places[MAX_NODES], weights[MAX_NODES];
        T *basis;
    } *rules[MAX_NODES + 1] = {};
    Buffer<Cx<T>> phases;
    Buffer<C> values;

    Rule *new_rule(int n) const {
        Rule &rule = *allocate<Rule>(worker, 1);
        for (int q = 0; q < n; q++) {
            double x = cos(PI * (q + 0.75) / (n + 0.5)), slope = 1;
            for (int round = 0; round < 6; round++) {  // Newton's method on Legendre's polynomial
                double value = x, lower = 1;
                for (int k = 2; k <= n; k++) {
                    const double next = ((2 * k - 1) * x * value - (k - 1) * lower) / k;
                    lower = value, value = next;
                }
                slope = n * (x * value - lower) / (x * x - 1);
                x -= value / slope;
            }
            rule.places[q] = x, rule.weights[q] = 1 / ((1 - x * x) * slope * slope);
        }
        rule.basis = allocate<T>(worker, n * rows);
        for (int q = 0; q < n; q++) {
            checkpoint(worker);
            double scale = 1 / sqrt(double(model.M));
            for (int k = 0; k < n; k++) scale /= k == q ? 1 : rule.places[q] - rule.places[k];
            for (Index r = 0; r < rows; r++) {
                const double x = (2.0 * r + 1) / rows - 1;
                double product = scale;
                for (int k = 0; k < n; k++) product *= k == q ? 1 : x - rule.places[k];
                rule.basis[q * rows + r] = T(product);
            }
        }
        return &rule;
    }

    // The fewest nodes whose error has at most this power. With n of them, a path that turns by z
    // radians in half a slot has a root-mean-square error of 1.25 (z / 2)^n / n!.
    int needed(const SlotPaths<T> &paths, double about, double allowed) const {
        double errors[MAX_NODES + 1] = {};
        for (Index p = 0; p < paths.count; p++) {
            const double z = smaller(2 * PI * fabs(paths.doppler(p) - about) * half, 1e3);
            double error = 1.6 * paths.powers[p];
            for (int n = 1; n <= MAX_NODES && (n < z || error > 1e-4 * allowed); n++)
                errors[n] += error *= z * z / (4 * n * n);
        }
        int n = 1;
        while (n <= MAX_NODES && errors[n] > allowed) n++;
        return n;
    }

  public:
    bool are_kept = true;  // which a channel that is applied only once has no use for
    int count = 1;
    double shift = 0;  // a Doppler shift that is taken out of every path

    SlotNodes(Worker &worker, const SlotModel &model)
        : worker(worker),
          model(model),
          rows(model.M + model.lead),
          centre(model.is_frozen ? 0 : (rows - 1) / 2.0 - model.lead),
          half(model.is_frozen ? 0 : rows / 2.0) {}

    // Sets `count`, to more than MAX_NODES if those are not enough, and `shift`.
    void plan(const SlotPaths<T> &paths, double allowed_error) {
        double low = INFINITY, high = -INFINITY;
        for (Index p = 0; p < paths.count; p++)
            low = smaller(low, paths.doppler(p)), high = larger(high, paths.doppler(p));
        count = needed(paths, shift = 0, allowed_error);
        if (count == 1) return;
        const int centred = needed(paths, (low + high) / 2, allowed_error);
        if (centred < count) count = centred, shift = (low + high) / 2;
    }

    void build(SlotPaths<T> &paths) {
        if (!rules[count]) rules[count] = new_rule(count);
        Cx<T> *weights = phases.reserve(worker, paths.count * count + LANES<T>);
        double times[MAX_NODES + LANES<T>] = {};
        for (int q = 0; q < count; q++) times[q] = centre + half * rules[count]->places[q];
        for (Index p = 0; p < paths.count; p++)
            for (int q = 0; q < count; q += LANES<T>)
                store_complex(weights + p * count + q,
                              wide_phasor<T>(load<Wide<T>>(times + q) * (paths.doppler(p) - shift)),
                              LANES<T>);
        const Index held = are_kept ? ceil_div(model.N, LANES<T>) * model.n_rx : 1;
        values.reserve(worker, held * count * model.n_tx * model.M);
        if (are_kept) paths.respond(weights, count, values.data);
    }

    // Comes before a receiver's responses are read, for each receiver of a strip in turn.
    void fetch(SlotPaths<T> &paths, Index s, Index receiver) {
        if (are_kept) return;
        if (!receiver) paths.turn_to(s, phases.data, count);
        paths.respond_to(s, receiver, count, values.data);
    }

    // By transmit antenna, then subcarrier.
    const C *response(Index s, Index receiver, int q) const {
        const Index place = are_kept ? s * model.n_rx + receiver : 0;
        return values.data + (place * count + q) * model.n_tx * model.M;
    }
    // The node's share in each row, with the FFT's factor 1 / sqrt(M).
    const T *basis(int q) const { return rules[count]->basis + q * rows; }
    // Its share in a mean over the slot.
    T weight(int q) const { return T(rules[count]->weights[q]); }
};

}  // namespace
