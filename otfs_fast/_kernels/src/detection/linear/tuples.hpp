// The posterior of the symbols that a group of antennas sends on one cell, under the evidence
// log p(x) = 2 Re(x^H linear) - x^H precision x. It walks the tuples of all members but the first.
// Given those, the first is a lone symbol, whose axes are apart if the constellation's are.
#pragma once

#include "detection/linear/joint_messages.hpp"
#include "shared/alphabet.hpp"

namespace {

// By antenna. A known symbol counts as zero, with `is_data` zero.
template <class T> struct CellEvidence {
    CVec<T> linear[MAX_ANTENNAS];
    Vec<T> is_data[MAX_ANTENNAS];
    const Vec<T> *priors[MAX_ANTENNAS];
    const CVec<T> *precision;
    Vec<T> trust;    // a factor on the precision
    unsigned lanes;  // those that hold cells
};

template <class T> class Tuples {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr Index MOST = 1 << MAX_JOINT_BITS;
    const Symbols<T> *const each, &symbols;  // by antenna, and the first: only the points differ
    const Index n, digit_bits;
    Index count, likely_count;
    V *metrics, *tops;  // of each tuple: without the first member, and with its best value
    C *linears;         // by member and tuple: given the members after it
    struct Likely {
        Index tuple;
        V weight, variance;  // the last is the first member's, as is `mean`
        C mean;
    } *likely;

    // Where in the alphabet's factors a tuple has a member.
    INLINE Index place(Index tuple, Index member, Index factor) const {
        const Index shift = ((member - 1) * symbols.factors + factor) * digit_bits;
        return factor * symbols.size + (tuple >> shift & (symbols.size - 1));
    }
    INLINE Cx<T> point(Index tuple, const Index *members, Index member) const {
        const Cx<T> *points = each[members[member]].points, first = points[place(tuple, member, 0)];
        return symbols.factors == 1 ? first : first + points[place(tuple, member, 1)];
    }

    INLINE V weigh(const CellEvidence<T> &cell, Index antenna, int factor, C linear) const {
        const V is_data = cell.is_data[antenna], own = cell.precision[antenna * (n + 1)].re;
        return each[antenna].weigh(factor, linear * is_data, own * cell.trust * is_data,
                                   cell.priors[antenna]);
    }

    void expand(const CellEvidence<T> &cell, const Index *members, Index size) {
        count = 1, metrics[0] = V{};
        for (Index j = 0; j < size; j++) linears[j * MOST] = cell.linear[members[j]];
        for (Index j = size - 1; j > 0; j--)
            for (int factor = symbols.factors - 1; factor >= 0; factor--) {
                const Index antenna = members[j], options = symbols.size;
                const Cx<T> *points = each[antenna].points + factor * options;
                for (Index parent = count - 1; parent >= 0; parent--) {
                    weigh(cell, antenna, factor, linears[j * MOST + parent]);
                    const V metric = metrics[parent];
                    for (Index q = 0; q < options; q++)
                        metrics[parent * options + q] = metric + each[antenna].metrics[q];
                }
                for (Index i = 0; i < j + (factor > 0); i++) {
                    const V weight = i < j ? cell.trust * cell.is_data[antenna] : V{};
                    const C coupling = cell.precision[members[i] * n + antenna] * weight;
                    C *own = linears + i * MOST;
                    for (Index parent = count - 1; parent >= 0; parent--) {
                        const C linear = own[parent];
                        for (Index q = 0; q < options; q++)
                            own[parent * options + q] = linear - coupling * points[q];
                    }
                }
                count *= options;
            }
    }

    // Lists the tuples whose log-probability is within `reach` of the best, in any lane.
    void find_likely(const CellEvidence<T> &cell, const Index *members, Index size, T reach) {
        expand(cell, members, size);
        const Index first = members[0], options = symbols.size, factors = symbols.factors;
        const Cx<T> *const points = each[first].points;
        const V twice = cell.is_data[first] * T(2);
        V offsets[MOST], odds[MOST], best = splat<V>(-INFINITY), total = {};
        for (Index factor = 0; factor < factors; factor++) {
            weigh(cell, first, factor, C{});
            for (Index q = 0; q < options; q++)
                offsets[factor * options + q] = each[first].metrics[q];
        }
        auto metric = [&](C linear, Index q) {
            return offsets[q] + linear.re * points[q].re + linear.im * points[q].im;
        };
        auto top_of = [&](C linear, Index begin) {
            V even = metric(linear, begin), odd = metric(linear, begin + 1);
            for (Index q = begin + 2; q < begin + options; q += 2)
                even = larger(even, metric(linear, q)), odd = larger(odd, metric(linear, q + 1));
            return larger(even, odd);
        };
        for (Index k = 0; k < count; k++) {
            const C linear = linears[k] * twice;
            V top = metrics[k] + top_of(linear, 0);
            if (factors > 1) top += top_of(linear, options);
            best = larger(best, tops[k] = top);
        }
        likely_count = 0;
        for (Index k = 0; k < count; k++) {
            if (!(lanes_above(tops[k] - best, splat<V>(-reach)) & cell.lanes)) continue;
            const C linear = linears[k] * twice;
            Likely own = {k, exp_negative(tops[k] - best), V{}, C{}};
            for (Index begin = 0; begin < factors * options; begin += options) {
                const V top = top_of(linear, begin);
                V sum = {}, spread = {};
                C mean = {};
                for (Index q = begin; q < begin + options; q++) {
                    sum += odds[q] = exp_negative(metric(linear, q) - top);
                    mean += splat<V>(points[q]) * odds[q];
                }
                const V share = T(1) / sum;
                mean = mean * share;
                for (Index q = begin; q < begin + options; q++)
                    spread += norm(mean - splat<V>(points[q])) * odds[q];
                own.weight *= sum, own.mean += mean, own.variance += spread * share;
            }
            likely[likely_count++] = own, total += own.weight;
        }
        const V scale = T(1) / total;
        for (Index i = 0; i < likely_count; i++) likely[i].weight *= scale;
    }

  public:
    Tuples(Worker &worker, const Symbols<T> *each, Index antennas)
        : each(each),
          symbols(*each),
          n(antennas),
          digit_bits(symbols.bits / symbols.factors),
          metrics(allocate<V>(worker, n > 1 ? MOST : 0)),
          tops(allocate<V>(worker, n > 1 ? MOST : 0)),
          linears(allocate<C>(worker, n > 1 ? n * MOST : 0)),
          likely(allocate<Likely>(worker, n > 1 ? MOST : 0)) {}

    // Fills the members' entries of `mean` and `covariance`.
    void moments(const CellEvidence<T> &cell, const Index *members, Index size, C *mean,
                 C *covariance) {
        find_likely(cell, members, size, by_precision<T>(16, 36));
        C sums[MAX_ANTENNAS], gaps[MAX_ANTENNAS], products[MAX_ANTENNAS * MAX_ANTENNAS];
        for (Index j = 0; j < size; j++) {
            C sum = {};
            for (const Likely *own = likely; own < likely + likely_count; own++)
                sum += (j ? splat<V>(point(own->tuple, members, j)) : own->mean) * own->weight;
            sums[j] = sum, mean[members[j]] = sum * cell.is_data[members[j]];
        }
        for (Index i = 0; i < size * (size + 1) / 2; i++) products[i] = C{};
        for (const Likely *own = likely; own < likely + likely_count; own++) {
            products[0].re += own->variance * own->weight;
            for (Index i = 0, k = 0; i < size; i++) {
                gaps[i] = (i ? splat<V>(point(own->tuple, members, i)) : own->mean) - sums[i];
                const C weighted = gaps[i] * own->weight;
                for (Index j = 0; j <= i; j++) add_product(products[k++], weighted, conj(gaps[j]));
            }
        }
        for (Index i = 0, k = 0; i < size; i++)
            for (Index j = 0; j <= i; j++) {
                const Index a = members[i], b = members[j];
                const C entry = products[k++] * (cell.is_data[a] * cell.is_data[b]);
                covariance[a * n + b] = entry, covariance[b * n + a] = conj(entry);
            }
    }

    // The LLRs of all members but the first, by antenna and bit. Very large ones are max-log.
    void llrs(const CellEvidence<T> &cell, const Index *members, Index size, V *out) {
        constexpr T REACH = by_precision<T>(30, 70), EXACT = by_precision<T>(20, 45);
        find_likely(cell, members, size, REACH);
        for (Index j = 1; j < size; j++)
            for (int bit = 0; bit < symbols.bits; bit++) {
                const int mask = 1 << (symbols.bits - 1 - bit);
                const int factor = !(symbols.labels[symbols.size - 1] & mask);
                auto side = [&](Index k) {
                    return (symbols.labels[place(k, j, factor)] & mask) != 0;
                };
                V best[2] = {splat<V>(-INFINITY), splat<V>(-INFINITY)};
                V sums[2] = {splat<V>(1e-30), splat<V>(1e-30)};
                for (Index k = 0; k < count; k++) best[side(k)] = larger(best[side(k)], tops[k]);
                for (Index i = 0; i < likely_count; i++)
                    sums[side(likely[i].tuple)] += likely[i].weight;
                const V rough = best[0] - best[1];
                out[members[j] * symbols.bits + bit] =
                    magnitude(rough) < EXACT ? log_ratio(sums[0], sums[1]) : rough;
            }
    }
};

}  // namespace
