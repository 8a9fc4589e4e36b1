// The channel's columns in the time domain, a row of the frame at a time: what becomes of sample
// (or subcarrier) l of each slot. Lanes are the slots that are sent.
//
// A delay d = w - f, with w an integer, brings to received sample r the slot's signal at a + f,
// where a is the sample sent w earlier. So an entry is a sum over the delays of
//
//     gain[d, r, slot] * pulse[d, a - l],
//
// and the matrix is never stored. Integer delays have one entry each in a column.
#pragma once

#include "channel/slot_paths.hpp"
#include "detection/spreading.hpp"

namespace {

// What is sent in slot n reaches received row `target` of slot (n + offset) mod N. Targets count
// through the receive antennas. `place` is the target, or for another slot a spare row after them.
struct Branch {
    int32_t target, offset, place, terms_end;
};

// Branches are sorted by target. The gains of one are `factor * values[strip * pitch + branch]`.
template <class T> struct RowColumns {
    const Branch *branches;
    const CVec<T> *values;
    Index count, pitch;
    Cx<T> factor;
};

template <class T> class SlotColumns {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    static constexpr int BLOCK = 6;                    // rows whose sums fill the registers
    static constexpr Index MOST_KEPT_BYTES = 1 << 23;  // more would not stay in cache
    struct Term {
        int32_t target, offset, source;
        Cx<T> phase;
    };
    Worker &worker;
    const SlotModel &model;
    const bool is_spectral;
    const Index M, N, strips, blocks, lead;
    SlotPaths<T> paths;
    bool is_located = false, is_dense;
    Index term_count, branch_count, kept_blocks;
    Index *row_starts, *kept_numbers;
    Cx<T> *rotation, *factors, *roots;
    Buffer<Term> terms;
    Buffer<int32_t> term_of;  // by delay and target; negative for none
    Buffer<Index> pulse_starts;
    Buffer<Branch> branches;
    Buffer<T> pulses;
    Buffer<C> gains, kept;  // by transmit antenna, strip and term; by row, strip and branch

    Index ceil_delay(Index d) const { return Index(ceil(paths.delays[d])); }
    bool has_tilt() const { return is_dense && !is_spectral && M % 2 == 0; }
    // Ideal pulses count subcarriers from 0, which turns each row against the slots' own count.
    double ideal_turns(Index row) const {
        return model.is_frozen ? double(M / 2 * row % M) / M : 0;
    }

    // Its source is M or more if the delay reads padding.
    Term term_at(Index d, Index target) const {
        const Index sent = target % model.rows - ceil_delay(d) + lead,
                    position = wrap(sent, model.period);
        return {int32_t(target), int32_t(model.is_frozen ? 0 : (position - sent) / model.period),
                int32_t(position < lead ? wrap(position - lead, M) : position - lead)};
    }

    // The periodic sinc, from a - l = M - 1 down. An even M also tilts its phase by
    // exp(-j pi (a + f - l) / M), which is left to the gains and the rows' factors.
    void fill_sinc(T *pulse, double delay) const {
        const double fraction = ceil(delay) - delay, rest = delay - (ceil(delay) - 1);
        const double height = sin(PI * smaller(fraction, rest)) / M;
        for (Index lag = M - 1; lag > -M; lag--) {
            const double distance =
                lag < 0 ? (lag + 1) - rest : smaller(lag + fraction, (M - 1 - lag) + rest);
            *pulse++ =
                T(fraction == 0 ? lag == 0 : (lag % 2 ? -height : height) / sin(PI * distance / M));
        }
    }

    void fill_pulses() {
        const Index pitch = 2 * (M + BLOCK);
        pulses.reserve(worker, paths.delay_count * pitch);
        for (Index d = 0; d < paths.delay_count; d++) {
            checkpoint(worker);
            if (!is_spectral) fill_sinc(&pulses[d * pitch], paths.delays[d]);
            for (Index l = 0; is_spectral && l < M; l++) {
                const Cx<T> delayed = 2 * l < M ? conj(paths.ramp(d)[l]) : paths.ramp(d)[M - l];
                store(&pulses[d * pitch + 2 * l], delayed * T(1 / sqrt(double(M))));
            }
            for (Index target = 0; target < targets; target++)
                if (const Index t = term_of[d * targets + target]; t >= 0)
                    pulse_starts[t] = d * pitch + (is_spectral ? 0 : M - 1 - terms[t].source);
        }
    }

    // Terms are sorted by target, and if each has a branch to itself, first by source.
    void list_terms() {
        const Index D = paths.delay_count;
        terms.reserve(worker, D * targets), term_of.reserve(worker, D * targets);
        memset(row_starts, 0, (M + 2) * sizeof(Index));
        for (Index i = 0; !is_dense && i < D * targets; i++)
            if (const Index source = term_at(i % D, i / D).source; source < M)
                row_starts[source + 2]++;
        for (Index l = 0; l < M; l++) row_starts[l + 2] += row_starts[l + 1];
        term_count = 0;
        for (Index target = 0; target < targets; target++)
            for (Index d = 0; d < D; d++) {
                checkpoint_every(4096, target * D + d, worker);
                Term term = term_at(d, target);
                int32_t &at = term_of[d * targets + target] = -1;
                if (term.source >= M) continue;
                const double point = term.source + (ceil_delay(d) - paths.delays[d]),
                             turns =
                                 ideal_turns(target % model.rows) - has_tilt() * point / (2 * M);
                term.phase = turns ? scalar_phasor<T>(turns) : Cx<T>{1, 0};
                at = int32_t(is_dense ? term_count : row_starts[term.source + 1]++);
                terms[at] = term, term_count++;
            }
    }

    void list_branches() {
        branches.reserve(worker, term_count);
        branch_count = spare_rows = 0;
        least_offset = most_offset = term_count ? terms[0].offset : 0;
        for (Index t = 0, spare = 0; t < term_count; t++) {
            const Term &term = terms[t], &before = terms[t ? t - 1 : 0];
            if (!is_dense && term.source != before.source) spare = 0;
            if (!is_dense || !t || term.target != before.target || term.offset != before.offset)
                branches[branch_count++] = {
                    term.target, term.offset,
                    int32_t(term.offset && term.offset % N ? targets + spare++ : term.target)};
            branches[branch_count - 1].terms_end = int32_t(t + 1);
            spare_rows = larger(spare_rows, spare);
            least_offset = smaller<Index>(least_offset, term.offset);
            most_offset = larger<Index>(most_offset, term.offset);
        }
    }

    // For new delays.
    OUTLINED void locate() {
        is_located = true, is_dense = is_spectral;
        for (Index d = 0; d < paths.delay_count; d++) is_dense |= ceil_delay(d) != paths.delays[d];
        list_terms(), list_branches();
        gains.reserve(worker, model.n_tx * strips * term_count);
        for (Index l = 0; l < M; l++) {
            const double turns = has_tilt() * double(l) / (2 * M) - ideal_turns(l);
            factors[l] = turns ? scalar_phasor<T>(turns) : Cx<T>{1, 0};
        }
        if (!is_dense) return;
        pulse_starts.reserve(worker, term_count), fill_pulses();
        const Index size = BLOCK * strips * branch_count, all = model.n_tx * blocks;
        kept_blocks = all * size * Index(sizeof(C)) <= MOST_KEPT_BYTES ? all : 1;
        kept.reserve(worker, kept_blocks * size);
    }

    C *gains_of(Index tx_index, Index s) const {
        return &gains[(tx_index * strips + s) * term_count];
    }

    // A term from another slot, which the frame's ends cut off, fold back or weigh.
    void weigh_across(Index d, Index row, Index s) const {
        const Term &term = terms[term_of[d * targets + row]];
        for (Index fold = 0; fold < model.length; fold += N * model.period) {
            Wide<T> ages = {};
            C weights = {};
            for (Index i = 0, n = s * W; i < W && n < N; i++, n++) {
                const Index rx_slot = wrap(n + term.offset, N),
                            time = fold + model.start + rx_slot * model.period + row,
                            sent = time - ceil_delay(d);
                if (time >= model.length || sent < 0 || sent >= model.length) continue;
                if (model.sinks[time] != rx_slot * model.rows + row) continue;
                if (model.sources[sent] != n * M + term.source) continue;
                const Cx<double> *prefix = (const Cx<double> *)model.prefix_weights;
                set_lane(weights, i,
                         prefix && sent < model.start ? cast<T>(prefix[sent]) : Cx<T>{1});
                ages[i] = time - paths.delays[d];
            }
            if (!lanes_above(norm(weights), V{})) continue;
            for (Index p = paths.begin(d); p < paths.ends[d]; p++) {
                const C phases = wide_phasor<T>(ages * paths.doppler(p)) * weights;
                for (Index pair = 0; pair < paths.pairs; pair++) {
                    const Index t = term_of[d * targets + pair / model.n_tx * model.rows + row];
                    add_product(gains_of(pair % model.n_tx, s)[t], phases, paths.gain(pair, p));
                }
            }
        }
    }

    // For new gains and Dopplers.
    OUTLINED void weigh() const {
        memset(gains.data, 0, model.n_tx * strips * term_count * sizeof(C));
        for (Index d = 0; d < paths.delay_count; d++) {
            Index first = model.rows, end = 0;  // the rows that receive their own slot
            for (Index row = 0; row < model.rows; row++) {
                const Index t = term_of[d * targets + row];
                if (t >= 0 && !terms[t].offset) first = smaller(first, row), end = row + 1;
                for (Index s = 0; t >= 0 && terms[t].offset && s < strips; s++)
                    weigh_across(d, row, s);
            }
            for (Index p = paths.begin(d); p < paths.ends[d]; p++) {
                checkpoint_every(16, p, worker);
                const double doppler = model.is_frozen ? 0 : paths.doppler(p);
                for (Index row = first; row < end; row += W)
                    store_complex(rotation + row, phasor_ramp<T>(doppler * row, doppler), W);
                for (Index s = 0; s < strips; s++)
                    for (Index pair = 0; pair < paths.pairs; pair++) {
                        const C value = paths.slot_phases(p, s) * paths.gain(pair, p);
                        const int32_t *at = &term_of[d * targets + pair / model.n_tx * model.rows];
                        C *out = gains_of(pair % model.n_tx, s);
                        for (Index row = first; row < end; row++)
                            add_product(out[at[row]], value, rotation[row]);
                    }
            }
        }
        for (Index i = 0; (has_tilt() || model.is_frozen) && i < model.n_tx * strips; i++)
            for (Index t = 0; t < term_count; t++)
                gains[i * term_count + t] = gains[i * term_count + t] * terms[t].phase;
    }

    template <bool Spectral>
    OUTLINED void fill_block(Index tx_index, Index first_row, C *out) const {
        const T *const some_pulses = pulses.data + (Spectral ? 2 : 1) * first_row;
        const Index *const starts = pulse_starts.data, count = branch_count, width = strips;
        for (Index b = 0, begin = 0; b < count; begin = branches[b++].terms_end) {
            const Branch branch = branches[b];
            Cx<T> carriers[BLOCK];  // the subcarriers at the received sample, but for the delay
            if (Spectral) {
                const Index time =
                    wrap(branch.target % model.rows + branch.offset * model.period, M);
                for (Index i = 0, turn = first_row * time % M; i < BLOCK; i++)
                    carriers[i] = roots[turn], turn += turn + time < M ? time : time - M;
            }
            for (Index s = 0; s < width; s++) {
                const C *own = gains_of(tx_index, s);
                C sums[BLOCK] = {};
                for (Index t = begin; t < branch.terms_end; t++) {
                    const C gain = own[t];
                    const T *pulse = some_pulses + starts[t];
                    UNROLLED for (int i = 0; i < BLOCK; i++)
                        if (Spectral)
                            add_product(sums[i], gain, Cx<T>{pulse[2 * i], pulse[2 * i + 1]});
                        else
                            sums[i] += gain * pulse[i];
                }
                UNROLLED for (int i = 0; i < BLOCK; i++)
                    out[(i * width + s) * count + b] = Spectral ? sums[i] * carriers[i] : sums[i];
            }
        }
    }

  public:
    const Index targets;
    Index spare_rows, least_offset, most_offset;

    OUTLINED SlotColumns(Worker &worker, const SlotForm &form)
        : worker(worker),
          model(form.slots),
          is_spectral(form.is_spectral),
          M(model.M),
          N(model.N),
          strips(ceil_div(N, W)),
          blocks(ceil_div(M, BLOCK)),
          lead(model.period > M ? model.start : 0),
          paths(worker, model),
          row_starts(allocate<Index>(worker, M + 2)),
          kept_numbers(allocate<Index>(worker, model.n_tx * blocks)),
          rotation(allocate<Cx<T>>(worker, model.rows + W)),
          factors(allocate<Cx<T>>(worker, M)),
          roots(phasor_table<T>(worker, is_spectral ? M : 0, 1.0 / M)),
          targets(model.n_rx * model.rows) {}

    OUTLINED void select(Index frame) {
        if (paths.select(frame) || !is_located) locate();
        weigh();
        memset(kept_numbers, -1, model.n_tx * blocks * sizeof(Index));
    }

    // Rows count through the transmit antennas. The result lasts until the next call.
    OUTLINED RowColumns<T> of(Index row) const {
        checkpoint_every(is_dense ? 1 : 16, row, worker);
        const Index tx_index = row / M, l = row % M;
        if (!is_dense)
            return {&branches[row_starts[l]], gains_of(tx_index, 0) + row_starts[l],
                    row_starts[l + 1] - row_starts[l], term_count, factors[l]};
        const Index number = tx_index * blocks + l / BLOCK, slot = kept_blocks > 1 ? number : 0;
        C *block = &kept[slot * BLOCK * strips * branch_count];
        if (kept_numbers[slot] != number)
            is_spectral ? fill_block<true>(tx_index, l - l % BLOCK, block)
                        : fill_block<false>(tx_index, l - l % BLOCK, block);
        kept_numbers[slot] = number;
        return {branches.data, block + l % BLOCK * strips * branch_count, branch_count,
                branch_count, factors[l]};
    }
};

}  // namespace
