// Finds paths as the matched filter's highest peaks, or by cancelling them one at a time.
#include "estimation/correlator.hpp"
#include "estimation/path_fit.hpp"

namespace {

// With the noise unknown, strong paths hide each other, so this many more are tried together
// before the search gives up.
constexpr Index LOOK_AHEAD = 12;

// Keeps the highest peaks, in descending order.
template <class T> struct PeakSink {
    struct Peak {
        T power;
        Cx<T> value;
        Index delay, index;
    };
    Peak *peaks;
    Index wanted, count;
    T bar;

    void reset(Index number) { wanted = number, count = 0, bar = -1; }
    void offer(const Peak &peak) {
        if (!(peak.power > bar)) return;
        Index at = count < wanted ? count++ : wanted - 1;
        for (; at > 0 && peaks[at - 1].power < peak.power; at--) peaks[at] = peaks[at - 1];
        peaks[at] = peak;
        if (count == wanted) bar = peaks[wanted - 1].power;
    }
    INLINE void take(Index delay, Index index, Vec<T> values, Index valid, bool along_delay) {
        const Vec<T> squares = values * values, powers = squares + swap_pairs(squares, squares);
        if (!lanes_above(powers, splat<Vec<T>>(bar))) return;
        for (Index i = 0; i < smaller<Index>(valid, LANES<T> / 2); i++)
            offer({powers[2 * i],
                   {values[2 * i], values[2 * i + 1]},
                   delay + (along_delay ? i : 0),
                   index + (along_delay ? 0 : i)});
    }
    INLINE bool take_rows(const Rows<T> &) const { return false; }
    INLINE void dopplers(Index delay, Index index, Vec<T> values, Index valid) {
        take(delay, index, values, valid, false);
    }
    INLINE void delays(Index delay, Index index, Vec<T> values, Index valid) {
        take(delay, index, values, valid, true);
    }
};

// The chance that `taken` fixed directions out of `dimensions` leave no more than the share
// `left` of white noise: a beta tail, which for whole parameters is a short binomial sum.
double log_chance_of_leaving(double left, Index taken, double dimensions) {
    left = clamp(left, 1e-300, 1 - 1e-15);
    double term = (dimensions - 1) * log(left), total = term;
    for (Index i = 1; i < taken; i++) {
        term += log((dimensions - i) / i * (1 - left)) - log(left);
        total = larger(total, term) + log1p(exp(-fabs(total - term)));
    }
    return total;
}

template <class T> class TapSearch {
    const TapSearchJob &job;
    Worker &worker;
    const Search &search;
    const Index capacity;
    const double cells;
    const Correlator<T> correlator;
    PathFit<T> fit;
    PeakSink<T> sink;
    Cx<T> *samples;
    double dimensions = 0, pilot_energy;

    void find_peaks(Index number) {
        for (Index i = 0; i < search.length; i += LANES<T>)
            store_complex(samples + i, fit.residual[i / LANES<T>], search.length - i);
        sink.reset(number);
        correlator.scan(samples, 0, 1, sink);
    }

    bool is_taken(Index delay, Index index) const {
        for (Index p = 0; p < fit.count; p++)
            if (fit.delays[p] == delay && fit.dopplers[p] == search.first_doppler + index)
                return true;
        return false;
    }

    // The strongest cell of the residual that is not a path already.
    typename PeakSink<T>::Peak strongest() {
        find_peaks(1);
        if (!is_taken(sink.peaks[0].delay, sink.peaks[0].index)) return sink.peaks[0];
        find_peaks(fit.count + 1);
        Index i = 0;
        while (i + 1 < sink.count && is_taken(sink.peaks[i].delay, sink.peaks[i].index)) i++;
        return sink.peaks[i];
    }

    void polish(int rounds, double settled) const {
        for (int round = 0; round < rounds && (job.refine_doppler || job.refine_delay); round++) {
            double moved = 0;
            for (Index p = fit.count - 1; p >= 0; p--) moved = larger(moved, fit.refine(p));
            fit.refit();
            if (moved < settled) break;
        }
    }

    // Exceeded anywhere in the window by noise alone with at most the false-alarm probability.
    double threshold(double noise_var) const { return noise_var * log(cells / job.false_alarm); }

    void pick_peaks(double noise_var) {
        const double total = fit.leftover();
        find_peaks(job.wanted >= 0 ? job.wanted : job.most);
        for (Index i = 0; i < sink.count; i++) {
            const auto &peak = sink.peaks[i];
            // Every path's sidelobes act as noise here, so the test is against the whole signal.
            const double energy = peak.power / pilot_energy;
            const bool is_path =
                total > 0 && energy > threshold(larger(noise_var, 0.0)) &&
                log(cells) + log_chance_of_leaving(1 - energy / total, 1, dimensions) <
                    log(job.false_alarm);
            if (job.wanted < 0 && !is_path) break;
            fit.add(peak.delay, search.first_doppler + peak.index);
            fit.gains[i] = cast<double>(peak.value) * (1 / pilot_energy);
            fit.add_to_residual(i, fit.gains[i] * -1.0);
        }
    }

    void cancel(double noise_var) {
        const bool refines = job.refine_doppler || job.refine_delay;
        const double rounding = fit.leftover() * (job.refine_delay ? 1e-5
                                                  : refines        ? 1e-9
                                                                   : by_precision<T>(1e-11, 1e-24));
        Index accepted = 0;
        double left = 1, log_choices = 0;  // since the last accepted path
        while (fit.count < (job.wanted >= 0 ? job.wanted : job.most)) {
            const auto peak = strongest();
            const double energy = peak.power / pilot_energy, before = fit.leftover();
            if (job.wanted < 0 && energy <= larger(rounding, threshold(noise_var))) break;
            fit.add(peak.delay, search.first_doppler + peak.index);
            if (!refines) fit.refit();
            // While the count is open, a poor fit must not be mistaken for another path.
            polish(job.wanted < 0 ? 8 : 1, before * 1e-3 < noise_var * dimensions ? 0.05 : 1e-5);
            const Index tried = fit.count - accepted;
            left *= 1 - energy / before, log_choices += log(2 * cells / tried);
            if (job.wanted >= 0 || noise_var >= 0 ||
                log_choices + log_chance_of_leaving(left, tried, dimensions - accepted) <
                    log(job.false_alarm)) {
                accepted = fit.count, left = 1, log_choices = 0;
            } else if (tried == LOOK_AHEAD) {
                break;
            }
        }
        if (fit.count > accepted) fit.count = accepted, fit.refit();
        polish(3, 1e-6);
    }

  public:
    TapSearch(const TapSearchJob &job, Worker &worker)
        : job(job),
          worker(worker),
          search(job.search),
          capacity(job.most + 1),
          cells(double(search.delays) * search.dopplers),
          correlator(worker, search),
          fit(job, worker, capacity),
          samples(allocate<Cx<T>>(worker, search.length)) {
        sink.peaks = allocate<typename PeakSink<T>::Peak>(worker, capacity);
        for (Index i = 0; i < search.length; i++) dimensions += ((const T *)job.mask)[i];
        pilot_energy = larger(fit.energy_at(0), 1e-30);
    }

    void run(Index frame) {
        // Working at unit scale keeps squares in range, whatever the signal's level.
        const Cx<T> *received = (const Cx<T> *)job.received + frame * search.length;
        T peak = 0;
        for (Index i = 0; i < search.length; i++)
            peak = larger(peak, larger(T(fabs(received[i].re)), T(fabs(received[i].im))));
        const double level = peak > 0 ? ldexp(1.0, ilogb(double(peak))) : 1;
        for (Index i = 0; i < search.length; i++) samples[i] = received[i] * T(1 / level);
        fit.begin(samples);
        const double noise_var = job.noise_var ? job.noise_var[frame] / level / level : -1;
        if (job.wanted != 0) job.cancel ? cancel(noise_var) : pick_peaks(noise_var);
        for (Index p = 0; p < fit.count; p++) {
            ((Cx<double> *)job.gains)[frame * job.most + p] = fit.gains[p] * level;
            job.delays[frame * job.most + p] = fit.delays[p],
                                          job.dopplers[frame * job.most + p] = fit.dopplers[p];
        }
        job.counts[frame] = fit.count, job.leftover[frame] = fit.leftover() * level * level;
    }
};

template <class T> void run_tap_search(const TapSearchJob &job, Worker &worker) {
    TapSearch<T> search(job, worker);
    FOR_EACH_TASK(frame, worker) search.run(frame);
}

}  // namespace
DEFINE_KERNEL(tap_search, TapSearchJob)
