// Adds the residual's highest peak and fits all targets again, for as long as the fit gains more
// than noise would: a generalized likelihood-ratio test for each target.
#include "sensing/echo_model.hpp"
#include "sensing/scan.hpp"

namespace {

template <class T> class TargetSearch {
    using Model = EchoModel<T>;
    using V = Vec<float>;
    static constexpr int UNKNOWNS = Model::UNKNOWNS;

    const DetectJob &job;
    const Transmission &sent;
    const Window &window;
    const double samples;
    Model model;
    JointFit<Model> fit;
    const Scan scan;
    Path *const accepted, *const before_hop;
    struct Hop {
        Complex gain;
        double delay, level;
    } *const hops;  // the last that each target refused
    double *const variances;
    Cx<T> *const echo;
    // How sharp the frame's ambiguity function is: the rms angular frequency on each axis.
    double by_delay = 0, by_doppler = 0, by_sine = 0;
    double sent_level = 0, given_noise = 0, alias[2] = {};

    double variance(Index p, int unknown) const { return variances[UNKNOWNS * p + unknown]; }
    // In complex samples; a real unknown takes half of one.
    double freedom(Index count) const {
        return larger(samples - count * (sent.antennas > 1 ? 2.5 : 2), 1.0);
    }

    // What the search leaves, such as a target beyond it, raises the level as noise does.
    bool is_noise_known(double left) const {
        return left < given_noise * (samples + 4 * sqrt(samples));
    }
    double noise(double left) const {
        return larger(is_noise_known(left) ? given_noise : left / freedom(fit.count), LEAST_NOISE);
    }

    // For one more target than `count`, which takes the energy left from `before` to `after`. On
    // noise alone, and at one place, it is exponential with a mean of 1.
    double statistic(double before, double after, Index count) const {
        const double most = (before - after) / LEAST_NOISE;
        if (is_noise_known(after)) return smaller((before - after) / given_noise, most);
        return smaller((freedom(count) - 1) * log(before / larger(after, 1e-300)), most);
    }

    // The mean number of noise's peaks above a level t is the mean Euler characteristic of a
    // chi-squared field: the window's size, in units of the peaks' width, times a density. Targets
    // are reported up to three deviations beyond an edge, and peaks pile up at a delay of 0.
    bool is_significant(double t) const {
        if (!(t > 2)) return false;
        const double margin = 3 / sqrt(2 * t), root = sqrt(t / PI),
                     in_delay = by_delay * window.wanted_delay + margin,
                     in_doppler = 2 * (by_doppler * window.wanted_doppler + margin),
                     planar = (2 * t - 1) / (2 * PI), solid = root * (2 * t - 3) / (2 * PI);
        const double peaks = sent.antennas > 1 ? 2 * by_sine * (planar / 2 + in_delay * solid)
                                               : root / 2 + in_delay * planar;
        return in_doppler * peaks * exp(-t) < -log1p(-job.false_alarm);
    }

    void measure_sharpness() {
        Complex products[4][4];
        model.write(0, {}), model.products(0, 0, products);
        auto spread = [&](int term) {
            return sqrt(larger(products[term][term].re - norm(products[0][term]), 0.0));
        };
        by_delay = spread(1), by_doppler = spread(2), by_sine = spread(3);
    }

    // Matches the echoes from two corners of the window with all of it, beyond the main lobe.
    void find_alias() {
        float nearest = INFINITY;
        alias[0] = alias[1] = 0;
        for (int side = -1; side <= 1; side += 2) {
            const double corner = side * window.wanted_doppler;
            model.write(0, {{}, 0, corner});
            scan.run<T>(
                model.value(0), model.vectors, 1, [&](V delays, double doppler, double, V shares) {
                    const unsigned high = lanes_above(shares, splat<V>(SCAN_LOSS));
                    for (int i = 0; high >> i && fabs(doppler) <= window.wanted_doppler; i++) {
                        const float gap =
                            hypot(by_delay * delays[i], by_doppler * (doppler - corner));
                        if (high >> i & 1 && delays[i] <= window.wanted_delay && gap > 2 &&
                            gap < nearest)
                            nearest = gap, alias[0] = delays[i], alias[1] = doppler - corner;
                    }
                });
        }
    }

    // Returns the energy that the peak explains. Of a peak and its alias, the one wanted wins.
    double find_strongest(Path &path) const {
        float best = 0, energy = 0;
        const V last = splat<V>(window.wanted_delay + 0.25),
                outside = splat<V>(SCAN_LOSS * BEAM_LOSS);
        scan.run<T>(model.residual, model.vectors, sent.antennas,
                    [&](V delays, double doppler, double sine, V energies) {
                        const V inside = fabs(doppler) > window.wanted_doppler + 0.25 ? outside
                                                                                      : splat<V>(1),
                                scores = energies * (delays > last ? outside : inside);
                        if (!lanes_above(scores, splat<V>(best))) return;
                        for (int i = 0; i < LANES<float>; i++)
                            if (scores[i] > best)
                                best = scores[i], energy = energies[i],
                                path = {{}, delays[i], doppler, false, sine};
                    });
        return energy;
    }

    void add(Path path) {
        Complex matches[4], own[3];
        model.write(fit.count, path), model.matches(fit.count, matches);
        model.template match<false>(fit.count, model.value(fit.count), own);
        fit.paths[fit.count] = path, hops[fit.count] = {};
        model.subtract(fit.count, fit.paths[fit.count].gain = matches[0] * (1 / own[0].re));
        fit.count++;
    }

    // To a twentieth of the noise's variance, which is a third of a deviation before the last step.
    // A frame may say nothing of a delay or a Doppler, whose steps would then be rounding, and
    // huge.
    void descend() {
        fit.stiffness = 0.1 * noise(model.residual_energy());
        fit.descend(40, 0.05 * LEAST_NOISE, 0.05 / samples);
        fit.stiffness = 0;
    }

    // Tries the other side of the integer that a delay is at, within its error.
    bool hop(Index p, double level) {
        const double delay = fit.paths[p].delay, nearest = rint(delay),
                     other = delay > nearest ? nearest : nearest + JUST_PAST, before = fit.cost();
        // The way there costs half the square of its length in deviations, and the jump may repay
        // that: a sample of each slot. A close pair on the wrong side is far from where it belongs.
        const double repaid = 2 * (1 - before) / sent.period / level,
                     deviations = clamp(sqrt(larger(2 * repaid, 0.0)), 3.0, 10.0);
        if (fabs(delay - nearest) > deviations * sqrt(variance(p, DELAY) * level) + 0.01 ||
            other > sent.max_delay)
            return false;
        // Asking again is of use once the target has changed, or others have left the noise.
        const Hop last = hops[p], present = {fit.paths[p].gain, delay, level};
        if (fabs(delay - last.delay) < 0.02 && level > last.level / 2 &&
            norm(present.gain - last.gain) < 0.0025 * norm(last.gain))
            return false;
        hops[p] = {};
        memcpy(before_hop, fit.paths, fit.count * sizeof(Path));
        fit.paths[p].delay = other, fit.rebuild();
        if (fit.count > 1 &&
            fabs(other - delay) > 0.05)  // neighbours follow first, or it goes back
            fit.paths[p].is_pinned = true, descend(), fit.paths[p].is_pinned = false;
        descend();
        if (fit.cost() < before - 0.05 * level) return true;
        memcpy(fit.paths, before_hop, fit.count * sizeof(Path));
        return hops[p] = present, fit.rebuild(), false;
    }

    // Leaves the variances of the result, and returns the energy left.
    double converge() {
        descend(), write_variances(fit, variances);
        for (int round = 0; round < 3 && model.has_jumps(); round++) {
            const double level = noise(model.residual_energy());
            bool has_moved = false;
            for (Index p = 0; p < fit.count; p++) has_moved |= hop(p, level);
            if (!has_moved) break;
            write_variances(fit, variances);
        }
        return model.residual_energy();
    }

    void keep() const { memcpy(accepted, fit.paths, fit.count * sizeof(Path)); }
    void go_back(Index count) {
        memcpy(fit.paths, accepted, (fit.count = count) * sizeof(Path));
        fit.rebuild(), write_variances(fit, variances);
    }

    // Returns the energy left.
    double grow() {
        const double loss = SCAN_LOSS * (sent.antennas > 1 ? BEAM_LOSS : 1);
        double left = model.residual_energy();
        for (Path path; fit.count < job.found.most;) {
            const Index count = fit.count;
            const double energy = find_strongest(path);
            if (!(energy > 0 && is_significant(statistic(left, left - energy / loss, count))))
                break;
            keep(), add(path);
            // Too weak to bias a gain, but close targets cannot take huge opposite ones.
            fit.ridge = 0.01 * noise(left - energy);
            const double after = converge();
            if (!is_significant(statistic(left, after, count))) return go_back(count), left;
            left = after;
        }
        return left;
    }

    // A target that made up for a poor fit of others may no longer be needed.
    void prune(double left) {
        for (Index p = fit.count - 1; p >= 0 && fit.count > 1; p--) {
            const Index count = fit.count;
            const double error = (variance(p, REAL) + variance(p, IMAGINARY)) * noise(left);
            if (is_significant(norm(fit.paths[p].gain) / error)) continue;
            keep(), fit.paths[p] = fit.paths[--fit.count], fit.rebuild();
            const double without = converge();
            if (is_significant(statistic(without, left, fit.count)))
                go_back(count);
            else
                left = without;
        }
    }

  public:
    // Below this share of the echo's energy lie the errors of rounding and of interpolation.
    static constexpr double LEAST_NOISE = sizeof(T) == 4 ? 1e-12 : 1e-16;

    static void *operator new(size_t, Worker &worker) { return allocate<TargetSearch>(worker, 1); }

    TargetSearch(const DetectJob &job, Worker &worker)
        : job(job),
          sent(job.sent),
          window(job.window),
          samples(double(sent.length) * sent.antennas),
          model(sent, worker, job.found.most, true),
          fit(model, worker, job.found.most),
          scan(sent, window, worker),
          accepted(allocate<Path>(worker, job.found.most)),
          before_hop(allocate<Path>(worker, job.found.most)),
          hops(allocate<Hop>(worker, job.found.most)),
          variances(allocate<double>(worker, UNKNOWNS * job.found.most)),
          echo(allocate<Cx<T>>(worker, sent.antennas * sent.length)) {
        fit.max_doppler = window.max_doppler;
    }

    // For signals of type S. Returns the share of the echo's energy that is left.
    template <class S> double run(Index frame) {
        const Index length = sent.length;
        if (!sent.is_shared || !sent_level) {
            sent_level =
                model.signal.begin((const Cx<S> *)sent.samples + !sent.is_shared * frame * length);
            scan.begin(model.signal), measure_sharpness(), find_alias();
        }
        job.aliases[2 * frame] = alias[0], job.aliases[2 * frame + 1] = alias[1];
        // The echo is scaled to unit energy.
        const Index count = sent.antennas * length;
        const double level = normalize((const Cx<S> *)job.echoes + frame * count, count, echo);
        if (!level) return 1;
        for (Index r = 0; r < sent.antennas; r++)
            for (Index v = 0, t = 0; t < length; v++, t += LANES<T>)
                model.observed[r * model.vectors + v] =
                    load_complex(echo + r * length + t, length - t);
        model.restore();
        fit.count = 0, given_noise = job.noise_var ? job.noise_var[frame] / level / level : 0;
        prune(grow());
        const double left = model.residual_energy(), noise_var = noise(left);
        const TargetSet &out = job.found;
        memset((Complex *)out.gains + frame * out.most, 0, out.most * sizeof(Complex));
        for (Index p = 0, at = frame * out.most; p < fit.count; p++, at++) {
            const Path &path = fit.paths[p];
            ((Complex *)out.gains)[at] = path.gain * (level / sent_level / sqrt(sent.antennas));
            out.delays[at] = path.delay, out.dopplers[at] = path.doppler, out.sines[at] = path.sine;
            for (int a = DELAY; a < UNKNOWNS; a++)
                out.deviations[3 * at + a - DELAY] = sqrt(variance(p, a) * noise_var);
        }
        return left;
    }
};

// Single precision is twice as fast, and its errors are far below any usual noise. An echo in
// double precision is fitted again if they are not.
void run_detect_targets(const DetectJob &job, Worker &worker) {
    TargetSearch<float> search(job, worker);
    TargetSearch<double> *precise = nullptr;
    const double least_left = 100 * search.LEAST_NOISE * job.sent.length * job.sent.antennas;
    FOR_EACH_TASK(frame, worker) {
        double &left = job.shares_left[frame];
        if (!job.is_double) {
            left = search.run<float>(frame);
        } else if ((left = search.run<double>(frame)) < least_left) {
            if (!precise) precise = new (worker) TargetSearch<double>(job, worker);
            left = precise->run<double>(frame);
        }
    }
}

void run_target_bound(const BoundJob &job, Worker &worker) {
    using Model = EchoModel<double>;
    const Transmission &sent = job.sent;
    const TargetSet &targets = job.targets;
    Model model(sent, worker, targets.most, false);
    JointFit<Model> fit(model, worker, targets.most);
    double *variances = allocate<double>(worker, Model::UNKNOWNS * targets.most), level = 0;
    Index *places = allocate<Index>(worker, targets.most);
    FOR_EACH_TASK(frame, worker) {
        if (!sent.is_shared || !level)
            level = model.signal.begin((const Complex *)sent.samples +
                                       !sent.is_shared * frame * sent.length);
        fit.count = 0;
        for (Index at = frame * targets.most; at < (frame + 1) * targets.most; at++) {
            const Complex gain = ((const Complex *)targets.gains)[at];
            if (gain.re == 0 && gain.im == 0) continue;
            Path &path = fit.paths[fit.count];
            path = {gain * (level * sqrt(sent.antennas)), targets.delays[at], targets.dopplers[at],
                    false, targets.sines[at]};
            model.write(fit.count, path), places[fit.count++] = at;
        }
        write_variances(fit, variances);
        for (Index p = 0; p < fit.count; p++)
            for (int a = DELAY; a < Model::UNKNOWNS; a++)
                targets.deviations[3 * places[p] + a - DELAY] =
                    sqrt(variances[Model::UNKNOWNS * p + a]);
    }
}

}  // namespace
DEFINE_PLAIN_KERNEL(detect_targets, DetectJob)
DEFINE_PLAIN_KERNEL(target_bound, BoundJob)
