// A depth-first sphere decoder, with the single tree search of Studer, Burg and Boelcskei for LLRs.
//
// With R^H R = H^H H + ridge I and R^H z = H^H y, the cost |y - H x|^2 is |z - R x|^2 - ridge |x|^2
// and a constant. So any H has a full tree, and the second term is a cost of each point.
#include "shared/simd.hpp"
#include "trees/trees.h"

namespace {

using Complex = Cx<double>;

class Sphere {
    struct Child {
        double cost;
        int label;
    };
    const SphereJob &job;
    Worker &worker;
    const Index n, size, bits;
    const Complex *points;
    bool is_real = true;
    // Row i of R is `factor + i * n`, over its diagonal entry. Level i of the tree is `order[i]`.
    Complex *factor, *centres;
    double *weights, *point_costs, *rivals;  // the last is each bit's least cost against `best`
    Index *order, nodes;
    int *path, *best;
    Child *children;
    double least;

    template <class Value> static void swap(Value &a, Value &b) {
        const Value kept = a;
        a = b, b = kept;
    }

    // The weakest column goes first, so that the search starts from the strongest.
    void factorize(Complex *z, double ridge, double noise) {
        for (Index i = 0; i < n; i++) {
            Index pivot = i;
            for (Index j = i + 1; j < n; j++)
                if (factor[j * n + j].re < factor[pivot * n + pivot].re) pivot = j;
            swap(order[i], order[pivot]), swap(z[i], z[pivot]);
            for (Index k = 0; k < n; k++) swap(factor[k * n + i], factor[k * n + pivot]);
            for (Index k = i; k < n; k++) swap(factor[i * n + k], factor[pivot * n + k]);
            Complex *row = factor + i * n;
            const double diagonal = larger(row[i].re, ridge);
            for (Index j = i + 1; j < n; j++) {
                const Complex share = conj(row[j]) * (1 / diagonal);
                for (Index k = i + 1; k < n; k++)
                    subtract_product(factor[j * n + k], share, row[k]);
                subtract_product(z[j], share, z[i]);
            }
            for (Index k = i + 1; k < n; k++) row[k] = row[k] * (1 / diagonal);
            z[i] = z[i] * (1 / diagonal), weights[i] = diagonal / noise;
        }
    }

    void pose(Index frame) {
        const Complex *H = (const Complex *)job.columns + frame * n * job.rows;
        const Complex *y = (const Complex *)job.y + frame * job.rows;
        auto inner = [this](const Complex *a, const Complex *b) {
            Complex sum = {};
            for (Index r = 0; r < job.rows; r++) add_product(sum, conj(a[r]), b[r]);
            return Complex{sum.re, is_real ? 0 : sum.im};
        };
        const double noise = job.noise_var[frame];
        double ridge = noise, peak = 0;
        for (Index i = 0; i < n; i++) {
            checkpoint_every(16, i, worker);
            for (Index j = 0; j <= i; j++)
                factor[j * n + i] =
                    conj(factor[i * n + j] = inner(H + i * job.rows, H + j * job.rows));
            centres[i] = inner(H + i * job.rows, y), order[i] = i;
            ridge = larger(ridge, factor[i * n + i].re * 1e-9);  // far above rounding
        }
        for (Index i = 0; i < n; i++) factor[i * n + i].re += ridge;
        factorize(centres, ridge, noise);
        for (Index label = 0; label < size; label++) peak = larger(peak, norm(points[label]));
        for (Index i = 0; i < n; i++)
            for (Index label = 0; label < size; label++) {
                double cost = (peak - norm(points[label])) * ridge / noise;
                for (Index b = 0; job.prior && b < bits; b++) {
                    const double llr = job.prior[(frame * n + order[i]) * bits + b];
                    cost += larger(bit(label, b) ? llr : -llr, 0.0);
                }
                point_costs[i * size + label] = cost;
            }
    }

    int bit(Index label, Index b) const { return label >> (bits - 1 - b) & 1; }

    // The most that a leaf may cost to change anything, if the levels from this one up are decided.
    double radius(Index level) const {
        double largest = least;
        for (Index i = 0; job.llr && i < n; i++)
            for (Index b = 0; b < bits; b++)
                if (i < level || bit(path[i] ^ best[i], b))
                    largest = larger(largest, rivals[i * bits + b]);
        return largest;
    }

    void reach_leaf(double cost) {
        const double loser = larger(cost, least);
        for (Index i = 0; job.llr && i < n; i++)
            for (Index b = 0; b < bits; b++)
                if (double &rival = rivals[i * bits + b]; bit(path[i] ^ best[i], b))
                    rival = cost < least ? loser : smaller(rival, loser);
        if (cost < least) least = cost, memcpy(best, path, n * sizeof *best);
    }

    void descend(Index level, double cost) {
        if ((nodes += size) > job.max_nodes) *job.is_given_up = 1;
        if (*job.is_given_up) return;
        checkpoint_every(256, nodes >> bits, worker);
        Complex centre = centres[level];
        for (Index k = level + 1; k < n; k++)
            subtract_product(centre, factor[level * n + k], points[path[k]]);
        Child *own = children + level * size;
        for (int label = 0; label < size; label++)
            own[label] = {cost + weights[level] * norm(centre - points[label]) +
                              point_costs[level * size + label],
                          label};
        for (Index first = 0; first < size && !*job.is_given_up; first++) {
            for (Index other = first + 1; other < size; other++)
                if (own[other].cost < own[first].cost) swap(own[first], own[other]);
            if (!(own[first].cost < radius(level + 1))) return;
            path[level] = own[first].label;
            if (!level)
                reach_leaf(own[first].cost);
            else if (own[first].cost < radius(level))
                descend(level - 1, own[first].cost);
        }
    }

  public:
    Sphere(const SphereJob &job, Worker &worker)
        : job(job),
          worker(worker),
          n(job.symbols),
          size(Index(1) << job.bits),
          bits(job.bits),
          points((const Complex *)job.points),
          factor(allocate<Complex>(worker, n * n)),
          centres(allocate<Complex>(worker, n)),
          weights(allocate<double>(worker, n)),
          point_costs(allocate<double>(worker, n * size)),
          rivals(allocate<double>(worker, n * bits)),
          order(allocate<Index>(worker, n)),
          path(allocate<int>(worker, n)),
          best(allocate<int>(worker, n)),
          children(allocate<Child>(worker, n * size)) {
        for (Index label = 0; label < size; label++) is_real &= points[label].im == 0;
    }

    void run(Index frame) {
        pose(frame);
        least = INFINITY, nodes = 0;
        for (Index i = 0; i < n * bits; i++) rivals[i] = INFINITY;
        descend(n - 1, 0);
        for (Index i = 0; i < n; i++) {
            job.labels[frame * n + order[i]] = uint16_t(best[i]);
            for (Index b = 0; job.llr && b < bits; b++)
                job.llr[(frame * n + order[i]) * bits + b] =
                    (rivals[i * bits + b] - least) * (bit(best[i], b) ? -1 : 1);
        }
    }
};

void run_sphere(const SphereJob &job, Worker &worker) {
    Sphere sphere(job, worker);
    FOR_EACH_TASK(frame, worker)
        if (!*job.is_given_up) sphere.run(frame);
}

}  // namespace
DEFINE_PLAIN_KERNEL(sphere, SphereJob)
