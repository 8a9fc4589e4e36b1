// Gibbs sampling on the ideal-pulse channel. The sampler keeps the field g = H^H (y - H x), so
// a conditional costs O(1), and a changed symbol costs one column of H^H H: the same small
// stencil for every cell. A whole vector of conditionals is drawn at once and redrawn after each
// change, which gives exactly the cell-by-cell sampler.
#include "channel/ideal_response.hpp"
#include "detection/gibbs/chance.hpp"

namespace {

// For BPSK only real parts matter.
template <class V, bool Real> struct Value : Cx<V> {
    INLINE Cx<V> get() const { return *this; }
    INLINE void set(Cx<V> value) { this->re = value.re, this->im = value.im; }
    template <class U> INLINE void subtract(const Value &a, Cx<U> b) {
        subtract_product(*this, a.get(), b);
    }
};
template <class V> struct Value<V, true> {
    V re;
    INLINE Cx<V> get() const { return {re, V{}}; }
    INLINE void set(Cx<V> value) { re = value.re; }
    template <class U> INLINE void subtract(const Value &a, Cx<U> b) { re -= a.re * b.re; }
};

// A column of H^H H, cut into the vectors it touches, for each lane the changed symbol may be in.
template <class T, bool Real> class GramStencil {
    using V = Vec<T>;
    using C = CVec<T>;
    using Cell = Value<V, Real>;
    static constexpr int W = LANES<T>;
    struct Scale {
        Plane<T> plane;
        Symplectic<T> transform;
    };
    Worker &worker;
    const Index M, N, strips, lowest_shift;
    Scale *scales[64] = {};
    C *band;
    T *re, *im;  // one row, repeated so that any rotation of it is a plain load
    Index capacity = 0;

    // With whole delays the stencil has few rows, and a shorter delay axis gives the same ones.
    Scale &scale_for(const double *delays, Index count) {
        double low = delays[0], high = delays[0];
        bool whole = true;
        for (Index p = 0; p < count; p++)
            low = smaller(low, delays[p]), high = larger(high, delays[p]),
            whole &= delays[p] == floor(delays[p]);
        int level = 0;
        while ((Index(1) << level) < M && (!whole || (Index(1) << level) <= 2 * (high - low)))
            level++;
        if (!scales[level]) {
            const Index rows = smaller(M, Index(1) << level);
            scales[level] = allocate<Scale>(worker, 1);
            *scales[level] = {Plane<T>(worker, rows, N), Symplectic<T>(worker, rows, N)};
        }
        return *scales[level];
    }

    void repeat_row(const Plane<T> &gram, Index row) {
        for (Index s = 0; s < strips; s++)
            store(re + s * W, gram.strip(s)[row].re), store(im + s * W, gram.strip(s)[row].im);
        if (wraps()) {
            for (Index i = 0; i < 2 * W; i += W)
                store(re + N + i, load<V>(re + i)), store(im + N + i, load<V>(im + i));
        } else {
            for (Index i = N; i < N + 2 * W; i++) re[i] = re[i - N], im[i] = im[i - N];
        }
    }

    INLINE C window(Index at) const { return {load<V>(re + at), load<V>(im + at)}; }

  public:
    static constexpr int CHUNK =
        (VECTOR_BYTES == 64 ? 18 : 9) / (Real ? 1 : 2);  // what fits in registers
    T diagonal;
    Index targets;
    int32_t *row_offsets, *shifts;  // per target: where it is, relative to the changed vector
    Cell *table;                    // chunk, lane, target
    Cell causal[W];                 // the effect on later lanes of the same vector
    // At least `reach` rows from both edges, the first chunk's targets are at fixed byte offsets.
    Index reach, *inner_offsets;

    GramStencil(Worker &worker, Index M, Index N)
        : worker(worker),
          M(M),
          N(N),
          strips(ceil_div(N, W)),
          lowest_shift(N % W ? 1 - strips : 0),
          band(allocate<C>(worker, strips * W)),
          re(allocate<T>(worker, N + 3 * W)),
          im(allocate<T>(worker, N + 3 * W)),
          inner_offsets(allocate<Index>(worker, strips * CHUNK)) {}

    bool wraps() const { return N % W == 0; }

    void build(const IdealResponse<T> &response, const double *delays, Index paths) {
        const auto &[gram, transform] = scale_for(delays, paths);
        for (Index b = 0; b < gram.bands(); b++) {
            response.band(b, gram.rows, band);
            for (Index n = 0; n < N; n++) band[n] = {norm(band[n]) * T(1.0 / (gram.rows * N)), V{}};
            transform.set_band(gram, b, band);
        }
        transform.end(gram);
        diagonal = larger(gram.get(0, 0).re, T(0));

        const Index most = round_up(gram.rows * (strips - lowest_shift), CHUNK) + 2 * LANES<float>;
        if (most > capacity) {
            capacity = most;
            row_offsets = allocate<int32_t>(worker, most), shifts = allocate<int32_t>(worker, most);
            table = allocate<Cell>(worker, most * W);
        }
        // Entries that are only the FFT's rounding are left out.
        const T negligible = diagonal * by_precision<T>(2e-7, 1e-15);
        const V floor = splat<V>(negligible * negligible);
        targets = 0;
        for (Index row = 0; row < gram.rows; row++) {
            repeat_row(gram, row);
            for (int k = 0; row == 0 && k < W; k++) {
                V later = lane_numbers<T>() > T(k) ? splat<V>(1) : V{};
                causal[k].set(window(wrap(-k, N)) * later);
            }
            for (Index shift = lowest_shift; shift < strips; shift++) {
                const Index base = wrap(shift * W - W, N);
                if (!lanes_above(larger(norm(window(base + 1)), norm(window(base + W))), floor))
                    continue;
                Cell *entries = table + targets / CHUNK * CHUNK * W + targets % CHUNK;
                for (int k = 0; k < W; k++) entries[k * CHUNK].set(window(base + W - k));
                row_offsets[targets] =
                    int32_t((2 * row > gram.rows ? row + M - gram.rows : row) * strips);
                shifts[targets++] = int32_t(shift);
            }
        }
        // Padding points far outside the row, which sends it to the spare cell.
        for (Index t = targets; t < round_up(targets + 1, CHUNK); t++)
            row_offsets[t] = 0, shifts[t] = -2 * strips;

        reach = wraps() ? 0 : M;
        for (Index t = 0; t < CHUNK; t++) {
            const Index down = row_offsets[t] / strips, rows = 2 * down > M ? down - M : down;
            reach = larger(reach, larger(rows, -rows));
            for (Index s = 0; s < strips; s++) {
                const Index across = t < targets ? (s + shifts[t]) % strips - s : 0;
                inner_offsets[s * CHUNK + t] = (rows * strips + across) * Index(sizeof(Cell));
            }
            for (int k = 0; t >= targets && k < W; k++) table[k * CHUNK + t] = Cell{};
        }
    }
};

template <class T, bool Real, bool Antipodal> class Sampler {
    using V = Vec<T>;
    using C = CVec<T>;
    using Cell = Value<V, Real>;
    using Stencil = GramStencil<T, Real>;
    static constexpr int W = LANES<T>, CHUNK = Stencil::CHUNK;
    struct State {
        Cell *x, *field;
    };
    const GibbsJob &job;
    Worker &worker;
    const Symbols<T> &symbols;
    const Index M, N, strips, vectors;
    const Plane<T> received, sent;
    const Symplectic<T> transform;
    IdealResponse<T> response;
    Stencil stencil;
    Chance<T> chance;
    ForcedDraws<T> forced;
    const uint32_t *words[2];
    C *bands[3];
    State now, best;
    unsigned *data_lanes;
    Cx<T> *start;

    static INLINE auto lanes_in(unsigned bits) {
        const Ints<V> bit = Ints<V>{} + 1 << __builtin_convertvector(lane_numbers<T>(), Ints<V>);
        return (bit & int(bits)) != 0;
    }

    // One vector's random inputs, which turn its conditionals into draws.
    struct Draw {
        C chances, forced;
        unsigned forced_lanes;
        T inverse_variance, diagonal;

        INLINE C operator()(const Symbols<T> &symbols, C u) const {
            if constexpr (Antipodal) {
                const V plus = splat<V>(symbols.amplitude);
                return {u.re > chances.re ? plus : -plus, Real                ? V{}
                                                          : u.im > chances.im ? plus
                                                                              : -plus};
            }
            const V precision = splat<V>(diagonal * inverse_variance);
            C drawn = symbols.draw(0, u * inverse_variance, precision, chances.re);
            if (symbols.factors == 2)
                drawn += symbols.draw(1, u * inverse_variance, precision, chances.im);
            return {lanes_in(forced_lanes) ? forced.re : drawn.re,
                    lanes_in(forced_lanes) ? forced.im : drawn.im};
        }
    };

    INLINE void add_chunk(const Cell *sums, Index first, Index row, Index s) const {
        using Slots = Like<int32_t, float>;
        int32_t slots[round_up(CHUNK, LANES<float>)];
        const int32_t count = int32_t(strips), total = int32_t(vectors),
                      period = stencil.wraps() ? count : 0;
        UNROLLED for (int t = 0; t < CHUNK; t += LANES<float>) {
            Slots strip = load<Slots>(stencil.shifts + first + t) + int32_t(s);
            strip = strip >= count ? strip - period : strip;
            Slots slot =
                load<Slots>(stencil.row_offsets + first + t) + int32_t(row * strips) + strip;
            slot = slot >= total ? slot - total : slot;
            store(slots + t, Words(strip) < uint32_t(count) ? slot : Slots{} + total);
        }
        Cell *field = now.field;
        UNROLLED for (int t = 0; t < CHUNK; t++)
            field[slots[t]].set(field[slots[t]].get() + sums[t].get());
    }

    // Visits the cells of one vector in turn, and returns the change of cost in each.
    INLINE V visit(Index row, Index s, const Draw &draw) {
        const Index at = row * strips + s;
        const C x = now.x[at].get();
        const T diagonal = stencil.diagonal;
        Cell u;
        u.set(now.field[at].get() + x * diagonal);
        const unsigned positive = lanes_above(x.re, V{});
        C steps = x * T(-2);
        auto changes = [&] {
            if constexpr (Real) return lanes_above(u.re, draw.chances.re) ^ positive;
            steps = draw(symbols, u.get()) - x;
            return lanes_above(norm(steps), V{});
        };
        unsigned pending = data_lanes[at], changed = changes() & pending;
        if (!changed) return V{};

        Cell sums[CHUNK] = {};
        Index lanes[W], count = 0;
        Cx<T> taken[W];
        const Cell *table = stencil.table;
        do {
            const Index k = lanes[count] = __builtin_ctzll(changed);
            const Cx<T> step = {lane(steps.re, k), Real ? T(0) : lane(steps.im, k)};
            if constexpr (!Real) taken[count] = step;
            count++;
            pending &= ~(changed ^ (changed - 1));
            u.subtract(stencil.causal[k], step);
            changed = changes() & pending;
            const Cell *entries = table + k * CHUNK;
            UNROLLED for (int t = 0; t < CHUNK; t++)
                sums[t].subtract(entries[t], step);
        } while (changed);
        if (row >= stencil.reach && row < M - stencil.reach) {
            const Index *offsets = stencil.inner_offsets + s * CHUNK;
            char *here = (char *)(now.field + at);
            UNROLLED for (int t = 0; t < CHUNK; t++) {
                Cell &target = *(Cell *)(here + offsets[t]);
                target.set(target.get() + sums[t].get());
            }
        } else {
            add_chunk(sums, 0, row, s);
        }
        for (Index first = CHUNK; first < stencil.targets; first += CHUNK) {
            Cell more[CHUNK] = {};
            for (int i = 0; i < count; i++) {
                const Cell *entries = table + first * W + lanes[i] * CHUNK;
                const Cx<T> step = Real ? Cx<T>{lane(steps.re, lanes[i]), 0} : taken[i];
                UNROLLED for (int t = 0; t < CHUNK; t++)
                    more[t].subtract(entries[t], step);
            }
            add_chunk(more, first, row, s);
        }

        // Each lane of `u` still holds the conditional that it was visited with.
        C drawn = draw(symbols, u.get());
        drawn = {lanes_in(data_lanes[at]) ? drawn.re : x.re, Real                       ? V{}
                                                             : lanes_in(data_lanes[at]) ? drawn.im
                                                                                        : x.im};
        now.x[at].set(drawn);
        if constexpr (Real) return (x.re - drawn.re) * u.re * T(2);
        return dot(drawn - x, (drawn + x) * diagonal - u.get() * T(2));
    }

    INLINE void draw_for(Index cell, Index end, T spread, Draw &draw) {
        auto chances = [&](int factor) {
            auto some = load_words<T>(words[factor] + cell);
            return Antipodal ? logistic<T>(some) * spread : uniform<T>(some);
        };
        draw.chances = {chances(0), Real ? V{} : chances(1)};
        for (draw.forced_lanes = 0; forced.cell < end; forced.advance()) {
            const unsigned bit = 1u << (forced.cell - cell);
            C &target = Antipodal ? draw.chances : draw.forced;
            const C value = splat<V>(forced.symbol * (Antipodal ? T(-1e30) : T(1)));
            target = {lanes_in(bit) ? value.re : target.re, lanes_in(bit) ? value.im : target.im};
            draw.forced_lanes |= bit;
        }
    }

    // `soon` is a frame of memory to fetch meanwhile: the sweep itself leaves the bus idle.
    double sweep(double variance, const Cx<T> *soon) {
        const T spread = T(variance / (4 * symbols.amplitude)), diagonal = stencil.diagonal;
        const V doubt = splat<V>(ROUGH_ERROR * variance / 4);
        const State state = now;
        const bool is_slow = stencil.targets > 8 * CHUNK;
        // Most vectors change nothing, and a rough threshold is enough to see it.
        auto lanes_that_stay = [&](V x, V field, const uint32_t *chances) {
            return lanes_above(
                x * (field + x * diagonal - rough_logistic<T>(load_words<T>(chances)) * spread),
                doubt);
        };
        Draw draw = {{}, {}, 0, T(1 / variance), diagonal};
        double change = 0;
        V changes = {};
        for (Index row = 0, at = 0; row < M; row++) {
            const Index row_end = (row + 1) * N;
            for (Index cell = row * N; cell < row_end; cell += W, at++) {
                const Index end = smaller(cell + W, row_end);
                if (soon) prefetch(soon + cell), prefetch(soon + (cell + end) / 2);
                if (Antipodal && forced.cell >= end) {
                    const C x = state.x[at].get(), field = state.field[at].get();
                    unsigned staying = lanes_that_stay(x.re, field.re, words[0] + cell);
                    if (!Real) staying &= lanes_that_stay(x.im, field.im, words[1] + cell);
                    if (!(data_lanes[at] & ~staying)) continue;
                }
                if (is_slow) checkpoint(worker);
                draw_for(cell, end, spread, draw);
                changes += visit(row, at - row * strips, draw);
            }
            if (row % 32 == 31)
                change += sum_lanes(changes), changes = V{}, checkpoint_every(8, row / 32, worker);
        }
        return change + sum_lanes(changes);
    }

    void unpack(const Plane<T> &plane, Cell *cells) const {
        for (Index s = 0; s < strips; s++)
            for (Index row = 0; row < M; row++) cells[row * strips + s].set(plane.strip(s)[row]);
    }

    // Sets up x and its field, and returns its cost.
    double begin(Index frame) {
        chance.start(frame, start);
        sent.read(start, N);
        unpack(sent, now.x);
        transform.begin(sent);
        received.read((const Cx<T> *)job.problem.y + frame * M * N, N);
        transform.begin(received);
        response.select(frame);
        const T scale = T(1.0 / (M * N));
        double cost = 0;
        auto [x, y, gains] = bands;
        for (Index b = 0; b < sent.bands(); b++) {
            checkpoint_every(16, b, worker);
            transform.get_band(sent, b, x);
            transform.get_band(received, b, y);
            response.band(b, M, gains);
            const V inside = first_lanes<T>(M - b * W) * scale;
            V energy = {};
            for (Index n = 0; n < N; n++) {
                C error = y[n];
                subtract_product(error, gains[n], x[n]);
                energy += norm(error);
                y[n] = error * conj(gains[n]) * inside;
            }
            cost += sum_lanes(energy * inside);
            transform.set_band(sent, b, y);
        }
        transform.end(sent);
        unpack(sent, now.field);
        const PathSet &paths = job.ideal.paths;
        stencil.build(response, paths.delays + frame * paths.count, paths.count);
        return cost;
    }

    void finish(Index frame, const State &state) const {
        const T inverse = stencil.diagonal > T(1e-20) ? 1 / stencil.diagonal : 0;
        Cx<T> *estimates = (Cx<T> *)job.problem.estimates + frame * M * N;
        uint16_t *labels = job.labels + frame * M * N;
        const Symbols<T> slicer = symbols;
        for (Index row = 0, at = 0; row < M; row++)
            for (Index k = 0; k < N; k += W, at++) {
                V label;
                slicer.nearest(state.x[at].get(), label);
                store_labels<T>(labels + row * N + k, label, N - k);
                store_complex(estimates + row * N + k,
                              state.x[at].get() + state.field[at].get() * inverse, N - k);
            }
        ((T *)job.problem.precisions)[frame] = T(stencil.diagonal / job.problem.noise_var[frame]);
    }

  public:
    Sampler(const GibbsJob &job, Worker &worker, const Symbols<T> &symbols)
        : job(job),
          worker(worker),
          symbols(symbols),
          M(job.ideal.M),
          N(job.ideal.N),
          strips(ceil_div(N, W)),
          vectors(M * strips),
          received(worker, M, N),
          sent(worker, M, N),
          transform(worker, M, N),
          response(worker, job.ideal.paths, N, job.ideal.span, transform.along_doppler),
          stencil(worker, M, N),
          chance(worker, job, symbols),
          data_lanes(allocate<unsigned>(worker, vectors)),
          start(allocate<Cx<T>>(worker, M * N)) {
        for (C *&band : bands) band = sent.new_band(worker);
        now = {allocate<Cell>(worker, vectors), allocate<Cell>(worker, vectors + 1)};
        best = {allocate<Cell>(worker, vectors), allocate<Cell>(worker, vectors)};
        for (Index row = 0, at = 0; row < M; row++)
            for (Index k = 0; k < N; k += W, at++) {
                const int count = smaller<Index>(W, N - k);
                data_lanes[at] = (1u << count) - 1;
                for (int i = 0; job.problem.is_data && i < count; i++)
                    if (!job.problem.is_data[row * N + k + i]) data_lanes[at] ^= 1u << i;
            }
    }

    void run(Index frame) {
        const double variance = job.problem.noise_var[frame] * job.temperature * job.temperature;
        double cost = begin(frame), lowest = cost;
        for (Index number = 1; number <= job.sweeps; number++) {
            if (cost <= lowest && !job.keep_last) {
                lowest = cost;
                memcpy(best.x, now.x, vectors * sizeof(Cell));
                memcpy(best.field, now.field, vectors * sizeof(Cell));
            }
            checkpoint(worker);
            words[1] = words[0] = chance.words(frame, number, 0, 0, M * N);
            if (symbols.factors == 2) words[1] = chance.words(frame, number, 1, 0, M * N);
            forced.begin(job, symbols, frame, number);
            const Cx<T> *output = (const Cx<T> *)job.problem.estimates + frame * M * N;
            const Cx<T> *input =
                (const Cx<T> *)job.problem.y + smaller(frame + 1, job.problem.frames - 1) * M * N;
            cost += sweep(clamp(variance, 1e-20, 1e20), number == 1   ? output
                                                        : number == 2 ? input
                                                                      : nullptr);
        }
        const bool last_wins = cost <= lowest || job.keep_last;
        finish(frame, last_wins ? now : best);
        job.costs[frame] = larger(last_wins ? cost : lowest, 0.0);
    }
};

template <class T, bool Real, bool Antipodal>
void sample(const GibbsJob &job, Worker &worker, const Symbols<T> &symbols) {
    Sampler<T, Real, Antipodal> sampler(job, worker, symbols);
    FOR_EACH_TASK(frame, worker) sampler.run(frame);
}

template <class T> void run_gibbs_stencil(const GibbsJob &job, Worker &worker) {
    const Symbols<T> symbols(worker, job.problem.alphabet);
    if (!symbols.is_antipodal)
        sample<T, false, false>(job, worker, symbols);
    else if (symbols.is_real)
        sample<T, true, true>(job, worker, symbols);
    else
        sample<T, false, true>(job, worker, symbols);
}

}  // namespace
DEFINE_KERNEL(gibbs_stencil, GibbsJob)
