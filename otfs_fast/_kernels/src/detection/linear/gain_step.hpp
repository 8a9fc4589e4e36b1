// The general step for an operator with a gain in each time-frequency cell. Those give the
// preconditioner, and the filter's mean gain. The priors' covariance is noise D D^H.
//
// With more received samples than symbols, most of z is noise that H^H ignores, and it converges
// slowly. So it does where G has deep nulls. The gradients then solve (D^H H^H G^-1 H D + I) u =
// D^H H^H G^-1 (y - H mean), for mean + D u. With more symbols than samples that matrix is singular
// but for the identity, so such frames keep to z.
#pragma once

#include "detection/linear/data_mask.hpp"
#include "detection/linear/general_system.hpp"
#include "detection/linear/joint_messages.hpp"
#include "detection/linear/small_matrix.hpp"

namespace {

template <class T> class GainStep : GeneralSystem<T> {
    using System = GeneralSystem<T>;
    using System::channel, System::colour, System::general, System::job, System::noise_of;
    using System::received_size, System::WHITE_NOISE, System::worker;
    using V = Vec<T>;
    using C = CVec<T>;
    using Matrix = typename JointMessages<T>::Matrix;
    static constexpr int W = LANES<T>;
    const Index M, N, n_rx, n_tx, height, plane;
    const bool is_tall;          // whether it solves for u
    const Index antennas, rows;  // of what it solves for
    // How wrong a solve may be, as a share of the error that the estimates have anyway.
    const double tolerance;
    SymbolMap<T> map;
    DataMask<T> mask;
    ProbedShares<T> probed;
    JointMessages<T> joint;
    const Fft<T> fft;
    Gradients<T> gradients;
    const SmallMatrix<T> small;
    const Plane<T> *received, *changes;
    C *start, *heard;     // by receive antenna: the z that the next solve starts from, and scratch
    C *matched, *spare;   // by transmit antenna; the first is H^H z
    C *gains, *inverses;  // by pair of antennas, then cell: h / sqrt(g), and the preconditioner
    C *scaled_gains;      // of one cell
    V *inverse_noise;     // 1 / g, or 0 for padding
    Matrix root, root_adjoint, spread;  // D, D^H and D D^H
    double level, noise_floor;
    bool has_start;

    C *new_vectors(Index antennas) const { return allocate<C>(worker, antennas * plane); }

    // out = matrix in, across the transmit antennas.
    void mix(C *__restrict out, const C *matrix, const C *in) const {
        for (Index t = 0, count = plane; t < n_tx; t++) {
            C *__restrict own = out + t * count;
            const V diagonal = matrix[t * (n_tx + 1)].re;
            for (Index i = 0; !joint.is_on && i < count; i++) own[i] = in[t * count + i] * diagonal;
            for (Index u = 0; joint.is_on && u < n_tx; u++) {
                const C entry = matrix[t * n_tx + u];
                for (Index i = 0; i < count; i++)
                    own[i] = (u ? own[i] : C{}) + in[u * count + i] * entry;
            }
        }
    }

    void keep_data(C *slots) const {
        Plane<T> own = *changes;
        for (Index t = 0; mask.is_on && t < n_tx; t++)
            own.data = slots + t * plane, mask.keep(t, own, 1);
    }

    // Returns the noise variance that they stand for, which is larger where precision would fail.
    double set_priors(Index index, const Beliefs<T> *beliefs) {
        double largest = 0;
        for (Index t = 0; t < n_tx; t++)
            largest = larger<double>(largest, beliefs[t].variance[0][0]);
        const double noise = larger(larger(job.problem.noise_var[index], noise_floor),
                                    largest * level * by_precision<T>(1e-5, 1e-13));
        if (joint.is_on) {
            joint.prepare(noise);
            memcpy(root, joint.roots, n_tx * n_tx * sizeof(C));
        }
        for (Index i = 0; !joint.is_on && i < n_tx * n_tx; i++) {
            const double ratio = larger(beliefs[i / n_tx].variance[0][0] / noise, 1e-12 / level);
            root[i] = {splat<V>(i % (n_tx + 1) ? 0 : sqrt(ratio)), V{}};
        }
        for (Index i = 0; i < n_tx * n_tx; i++)
            root_adjoint[i] = conj(root[i % n_tx * n_tx + i / n_tx]);
        joint.template multiply<LOWER, UPPER>(spread, root, root);
        return noise;
    }

    // Sets the preconditioner. With f = h D / sqrt(g) in a cell, it also gives the mean of
    // (I + f^H f)^-1, and one less its diagonal.
    void prepare(C *unexplained, V *explained) const {
        Cx<double> left[MAX_ANTENNAS * MAX_ANTENNAS] = {};
        double taken[MAX_ANTENNAS] = {};
        for (Index first = 0; first < plane; first += height) {
            const V inside = first_lanes<T>(N - first / height * W) * T(1.0 / (M * N));
            if (n_rx * n_tx == 1) {
                V lefts = {}, takens = {};
                for (Index i = first; i < first + M; i++) {
                    const V snr = norm(gains[i]) * spread->re, share = T(1) / (T(1) + snr);
                    inverses[i].re = (is_tall ? share : share * inverse_noise[i]) * T(1.0 / M);
                    lefts += share, takens += snr * share;
                }
                left->re += sum_lanes(lefts * inside), *taken += sum_lanes(takens * inside);
                continue;
            }
            Matrix lefts = {};
            V takens[MAX_ANTENNAS] = {};
            for (Index i = first; i < first + M; i++) add_cell(i, lefts, takens);
            for (Index i = 0; i < n_tx * n_tx; i++) left[i] += sum_lanes(lefts[i] * inside);
            for (Index t = 0; t < n_tx; t++) taken[t] += sum_lanes(takens[t] * inside);
        }
        for (Index t = 0; t < n_tx; t++) {
            explained[t] = splat<V>(taken[t]);
            for (Index u = 0; u <= t; u++)
                unexplained[u * n_tx + t] =
                    conj(unexplained[t * n_tx + u] = splat<V>(left[t * n_tx + u]));
        }
    }

    __attribute__((noinline)) void add_cell(Index cell, C *unexplained, V *explained) const {
        C *__restrict f = scaled_gains;
        for (Index r = 0; r < n_rx; r++)
            for (Index t = 0; t < n_tx; t++) {
                C sum = {};
                for (Index u = t; u < (joint.is_on ? n_tx : t + 1); u++)
                    add_product(sum, gains[(r * n_tx + u) * plane + cell], root[u * n_tx + t]);
                f[r * n_tx + t] = sum;
            }
        // Factorizes I plus the Gram matrix of f's rows or columns, conjugated for the columns.
        auto factorize = [&](Index n, Index step, Index count, Index along) {
            for (Index i = 0; i < n; i++)
                for (Index j = 0; j <= i; j++) {
                    C sum = {};
                    for (Index k = 0; k < count; k++)
                        add_product(sum, f[i * step + k * along], conj(f[j * step + k * along]));
                    small.matrix[i * n + j] = sum;
                }
            small.factorize(n);
        };
        for (int of_rows = 0; of_rows <= !is_tall; of_rows++) {
            const Index n = of_rows ? n_rx : n_tx;
            factorize(n, of_rows ? n_tx : 1, n_rx + n_tx - n, of_rows ? 1 : n_tx);
            for (Index i = 0; i < n; i++) {
                for (Index j = 0; j <= i; j++) {
                    const C entry = small.inverse(n, i, j);
                    if (of_rows)
                        inverses[(i * n + j) * plane + cell] = entry * (inverse_noise[cell] / T(M));
                    else
                        unexplained[i * n + j] += conj(entry);
                    if (is_tall) inverses[(i * n + j) * plane + cell] = conj(entry) * T(1.0 / M);
                }
                if (!of_rows) explained[i] += small.shares(n, i).explained;
            }
        }
    }

    double correlation_of_antennas() {
        Cx<double> gram[MAX_ANTENNAS * MAX_ANTENNAS] = {}, *entry = gram;
        for (Index t = 0; t < n_tx; t++)
            for (Index u = 0; u <= t; u++, entry++)
                for (Index r = 0; r < n_rx; r++) {
                    const C *a = gains + (r * n_tx + t) * plane,
                            *b = gains + (r * n_tx + u) * plane;
                    C sum = {};
                    for (Index i = 0; i < plane; i++) add_product(sum, conj(a[i]), b[i]);
                    *entry += sum_lanes(sum);
                }
        return joint.form_groups(gram);
    }

    // out = D^H H^H G^-1 in
    void match(const C *in, C *out) {
        channel.adjoint(noise_of(in), matched), mix(out, root_adjoint, matched), keep_data(out);
    }

    // The shares of the data cells alone, in place of those from the cells' gains.
    void probe(C *unexplained, V *explained) {
        for (Index t = 0; t < n_tx; t++) {
            if (!mask.count(t)) continue;
            const double enough = probed.allowed_error(level * spread[t * (n_tx + 1)].re[0]);
            C *left = probed.left(t), *image = probed.image(t);
            probed.write_probe(t, is_tall ? gradients.residual : left);
            if (!is_tall) mix(spare, root, left), channel.forward(spare, gradients.residual);
            gradients.solve(*this, enough, 0, worker);
            memcpy(is_tall ? left : image, gradients.solution, gradients.size * sizeof(C));
            if (is_tall) {
                mix(spare, root, left), channel.forward(spare, image);
            } else {  // w is v - F^H z, and its image is G z
                channel.adjoint(image, this->sent), mix(spare, root_adjoint, this->sent);
                keep_data(spare);
                for (Index i = 0; i < n_tx * plane; i++) left[i] -= spare[i];
            }
            probed.judge(t, noise_of(image), joint.is_on);
            explained[t] = splat<V>(probed.explained[t]);
            for (Index u = joint.is_on ? 0 : t; u <= t; u++)
                unexplained[u * n_tx + t] =
                    conj(unexplained[t * n_tx + u] = splat<V>(probed.unexplained[t][u]));
        }
    }

    // For z, a padded slot's tail is added to its head, which makes the channel cyclic. The tail
    // also counts alone, with the mean of the cells' inverses.
    void precondition_tails(const C *residual, C *out, Index first) const {
        const Index own_height = round_up(rows, W), own_plane = gradients.size / antennas;
        const Index start = first / height * own_height;
        for (Index r = 0; r < antennas; r++) {
            C *own = out + r * own_plane + start;
            for (Index m = M; m < rows; m++) own[m] = own[m - M];
            for (Index q = 0; q < antennas; q++) {
                const C *entry = inverses + (larger(r, q) * antennas + smaller(r, q)) * plane;
                C mean = {};
                for (Index m = 0; m < M; m++) mean += entry[first + m];
                for (Index m = M; m < rows; m++)
                    add_product(own[m], residual[q * own_plane + start + m],
                                q < r ? mean : conj(mean));
            }
        }
    }

    // Both take the priors' means in `changes`, and leave the posteriors' less those in `spare`.
    bool solve_for_u(bool is_blind, double enough) {
        if (!is_blind) channel.forward(changes->data, heard);
        for (Index i = 0; !is_blind && i < received_size; i++)
            heard[i] = received->data[i] - heard[i];
        match(is_blind ? received->data : heard, gradients.residual);
        const bool is_solved = gradients.solve(*this, enough, 0, worker);
        return mix(spare, root, gradients.solution), is_solved;
    }

    // The last iteration's z is a better start than zero, and its H^H z is at hand.
    bool solve_for_z(bool is_blind, double enough) {
        const Index size = gradients.size;
        C *__restrict left = gradients.residual;
        if (is_blind) {
            memcpy(left, received->data, size * sizeof(C));
        } else {
            if (has_start) mix(spare, spread, matched);
            for (Index i = 0; has_start && i < n_tx * plane; i++) changes->data[i] += spare[i];
            channel.forward(changes->data, left);
            const C *known = has_start ? noise_of(start) : nullptr;
            for (Index i = 0; i < size; i++)
                left[i] =
                    received->data[i] - left[i] - (known ? known[i] + start[i] * WHITE_NOISE : C{});
        }
        const bool is_solved = gradients.solve(*this, enough, 0, worker);
        for (Index i = 0; i < size; i++)
            start[i] = (has_start ? start[i] : C{}) + gradients.solution[i];
        channel.adjoint(start, matched), keep_data(matched), has_start = true;
        return mix(spare, spread, matched), is_solved;
    }

  public:
    const StepShape shape;

    GainStep(const EpJob &job, Worker &worker, const Symbols<T> &)
        : System(job, worker),
          M(general.channel->sent.rows),
          N(general.channel->sent.columns),
          n_rx(general.channel->received.antennas),
          n_tx(general.channel->sent.antennas),
          height(round_up(M, W)),
          plane(ceil_div(N, W) * height),
          is_tall(general.is_tall),
          antennas(is_tall ? n_tx : n_rx),
          rows(is_tall ? M : general.channel->received.rows),
          tolerance(job.is_exact        ? by_precision<T>(1e-8, 1e-24)
                    : !is_iterated(job) ? by_precision<T>(1e-6, 1e-12)  // rounding
                                        : solve_error(job)),
          map(worker, job.transform, M, N),
          mask(worker, job, map, M, N, 1),
          probed(worker, mask, n_tx, plane, received_size),
          joint(worker, job, 1),
          fft(worker, M),
          gradients(worker, is_tall ? n_tx * plane : received_size),
          small(worker, larger(antennas, n_tx)),
          received(new_planes<T>(worker, n_rx, general.channel->received.rows, N)),
          changes(new_planes<T>(worker, n_tx, M, N)),
          start(this->new_received()),
          heard(this->new_received()),
          matched(new_vectors(n_tx)),
          spare(new_vectors(larger(n_rx, n_tx))),
          gains(new_vectors(n_rx * n_tx)),
          inverses(new_vectors(antennas * antennas)),
          scaled_gains(allocate<C>(worker, n_rx * n_tx)),
          inverse_noise(allocate<V>(worker, plane)),
          shape{map.layout, Pooling::DATA_CELLS, false, 1, n_tx, &NO_COLUMNS, &joint} {
        if (colour) colour->cell_gains(spare);
        for (Index i = 0; i < plane; i++)
            inverse_noise[i] = first_lanes<T>(i % height < M ? N - i / height * W : 0) /
                               (!colour   ? splat<V>(1)
                                : is_tall ? T(1) / (spare[i].re + WHITE_NOISE)
                                          : spare[i].re + WHITE_NOISE);
    }

    double multiply(const C *p, C *out) {
        auto priors = [this](C *scaled, const C *in) {
            mix(scaled, spread, in), keep_data(scaled);
        };
        if (!is_tall) return this->multiply_received(priors, p, out);
        mix(spare, root, p), channel.forward(spare, heard), match(heard, out);
        return sum_over<T>(gradients.size,
                           [=](Index i) { return dot(out[i] = out[i] + p[i], p[i]); });
    }

    double precondition(const C *residual, C *out) const {
        const Index own_height = round_up(rows, W), own_plane = gradients.size / antennas;
        for (Index first = 0, start = 0; first < plane; first += height, start += own_height) {
            for (Index r = 0; r < antennas; r++) {
                const C *slots = residual + r * own_plane + start;
                if (C *folded = out + r * own_plane + start; rows > M) {
                    memcpy(folded, slots, M * sizeof(C));
                    for (Index m = M; m < rows; m++) folded[m % M] += slots[m];
                    slots = folded;
                }
                fft.template run<FORWARD>(spare + r * plane, slots);
            }
            for (Index r = 0, size = M; r < antennas; r++) {
                C *__restrict own = out + r * own_plane + start;
                const C *diagonal = inverses + r * (antennas + 1) * plane + first;
                for (Index m = 0; m < size; m++) own[m] = spare[r * plane + m] * diagonal[m].re;
                for (Index q = 0; q < antennas; q++) {
                    const C *entry =
                        inverses + (larger(r, q) * antennas + smaller(r, q)) * plane + first;
                    const T sign = q < r ? 1 : -1;
                    for (Index m = 0; q != r && m < size; m++)
                        add_product(own[m], spare[q * plane + m],
                                    C{entry[m].re, entry[m].im * sign});
                }
                fft.template run<INVERSE>(own);
            }
            if (rows > M) precondition_tails(residual, out, first);
        }
        if (is_tall) keep_data(out);
        return sum_over<T>(gradients.size, [=](Index i) { return dot(out[i], residual[i]); });
    }

    void observe(Index index, int) {
        level = larger(job.problem.power[index], 1e-12), has_start = false;
        noise_floor = least_noise(job) * level;
        channel.select(index), channel.cell_gains(gains);
        for (Index pair = 0; colour && pair < n_rx * n_tx; pair++)
            for (Index i = 0; i < plane; i++)
                gains[pair * plane + i] = gains[pair * plane + i] * square_root(inverse_noise[i]);
        const Cx<T> *y = (const Cx<T> *)job.problem.y + index * job.problem.observed;
        for (Index r = 0, size = received->rows; r < n_rx; r++)
            read_columns(received[r], y + r * size * N, size);
        joint.is_on = joint.sites && correlation_of_antennas() >= least_coupling(job);
        // With more streams than antennas, even a faint overlap may be all that tells them apart.
        mask.select(joint.is_on, n_tx > n_rx ? -INFINITY : job.tuning.known_overlap, [this] {
            auto energy = [this] {
                return sum_over<T>(n_tx * plane, [this](Index i) { return norm(matched[i]); });
            };
            channel.forward(mask.probes->data, heard), channel.adjoint(heard, matched);
            const double whole = energy();
            return mask.is_on = true, keep_data(matched), energy() / whole;
        });
    }

    bool equalize(Index index, const Beliefs<T> *beliefs, unsigned active, bool is_blind) {
        const double noise = set_priors(index, beliefs);
        Matrix unexplained, gain = {};
        V explained[MAX_ANTENNAS], precisions[MAX_ANTENNAS];
        prepare(unexplained, explained);
        if (mask.is_on) probe(unexplained, explained);
        double enough = 0;
        for (Index t = 0; t < n_tx; t++) {
            const double weight = is_tall ? explained[t][0] : sqrt(explained[t][0]);
            enough += tolerance * noise * unexplained[t * (n_tx + 1)].re[0] * weight * M * N;
            if (!is_blind) map.to_slots(beliefs[t].mean, changes[t], 1);
        }
        if (active)
            job.is_unsolved[index] =
                !(is_tall ? solve_for_u(is_blind, enough) : solve_for_z(is_blind, enough));

        for (Index site = 0; joint.is_on && site < joint.sites; site++)
            joint.conclude(site, noise, unexplained, explained, gain, precisions);
        for (Index t = 0, i = 0; !joint.is_on && t < n_tx; t++, i += n_tx + 1) {
            gain[i].re = explained[t] > T(1e-25) ? T(1) / explained[t] : V{};
            precisions[t] = explained[t] / (unexplained[i].re * spread[i].re * T(noise));
        }
        mix(changes->data, gain, spare);
        for (Index t = 0; t < n_tx; t++) {
            const Beliefs<T> &belief = beliefs[t];
            map.to_symbols(changes[t], belief.estimate, 1);
            for (Index i = 0; i < belief.mean.strips * belief.mean.height; i++)
                belief.estimate.data[i] += belief.mean.data[i];
            for (Index s = 0; s < belief.mean.strips; s++) belief.precision[s] = precisions[t];
        }
        return !this->has_failed();
    }
};

}  // namespace
