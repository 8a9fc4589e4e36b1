// For noise with the covariance noise G, and priors with the covariance noise S, conjugate
// gradients solve (H S H^H + G) z = y - H mean. The posterior mean is mean + S H^H z. This form
// needs no inverse of G.
#pragma once

#include "detection/linear/general.h"
#include "detection/linear/gradients.hpp"
#include "detection/linear/loop.hpp"
#include "operators/operator.hpp"

namespace {

template <class T> struct GeneralSystem {
    using C = CVec<T>;
    // Added to G's diagonal, which a narrow pulse can bring to zero.
    static constexpr T WHITE_NOISE = by_precision<T>(1e-6, 1e-11);
    const GeneralJob &general;
    const EpJob &job;
    Worker &worker;
    Operator<T> channel, *const colour;
    const Index sent_size, received_size;  // in vectors
    C *const coloured, *const sent, *const scaled;

    GeneralSystem(const EpJob &job, Worker &worker)
        : general((const GeneralJob &)job),
          job(job),
          worker(worker),
          channel(worker, *general.channel),
          colour(general.noise ? make<Operator<T>>(worker, *general.noise) : nullptr),
          sent_size(ceil_div(channel.sent_size, LANES<T>)),
          received_size(ceil_div(channel.received_size, LANES<T>)),
          coloured(new_received()),
          sent(new_sent()),
          scaled(new_sent()) {
        if (colour) colour->select(0);
    }

    C *new_sent() const { return allocate<C>(worker, sent_size); }
    C *new_received() const { return allocate<C>(worker, received_size); }
    bool has_failed() const { return channel.has_failed() || (colour && colour->has_failed()); }

    // G z, or in a tall system G^-1 z.
    const C *noise_of(const C *z) const {
        for (Index i = 0; colour && i < channel.received_size; i += colour->sent_size)
            colour->apply((const Cx<T> *)z + i, (Cx<T> *)coloured + i, false);
        return colour ? coloured : z;
    }

    // `priors(out, in)` applies S.
    template <class Priors> double multiply_received(Priors priors, const C *p, C *out) {
        channel.adjoint(p, sent), priors(scaled, sent), channel.forward(scaled, out);
        const C *noise = noise_of(p);
        return sum_over<T>(received_size, [=](Index i) {
            return dot(out[i] = out[i] + noise[i] + p[i] * WHITE_NOISE, p[i]);
        });
    }
};

}  // namespace
