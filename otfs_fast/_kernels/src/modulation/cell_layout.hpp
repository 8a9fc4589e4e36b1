// How a frame's symbols lie in a plane, and the way from there to the slots that are sent.
#pragma once

#include "modulation/precoder.hpp"
#include "shared/columns.hpp"

namespace {

// Cell = row * row_step + column * column_step, where one of the steps is 1.
struct CellLayout {
    Index rows, columns, row_step, column_step;

    static CellLayout natural(Index M, Index N) { return {M, N, N, 1}; }
    static CellLayout transposed(Index M, Index N) { return {N, M, 1, N}; }
    Index cells() const { return rows * columns; }
    Index cell(Index row, Index column) const { return row * row_step + column * column_step; }

    template <class T> void read(const Plane<T> &plane, const Cx<T> *frame) const {
        column_step == 1 ? plane.read(frame, row_step) : read_columns(plane, frame, column_step);
    }
    template <class T> void write(const Plane<T> &plane, Cx<T> *frame) const {
        column_step == 1 ? plane.write(frame, row_step) : write_columns(plane, frame, column_step);
    }
};

// Between symbols and planes of M samples by N slots.
template <class T> class SymbolMap {
    using C = CVec<T>;
    const Transform &transform;
    const Index M, N;
    const Precoder<T> precoder;
    const Plane<T> spare;
    C *band;
    Cx<T> *frame;

    static void scale(C *out, const C *in, Index count, T factor) {
        for (Index i = 0; i < count; i++) out[i] = in[i] * factor;
    }

    void call(const Plane<T> &in, const Plane<T> &out, bool backward, T factor) {
        backward ? in.write(frame, N) : layout.write(in, frame);
        has_failed = has_failed || transform.call(transform.context, frame, backward);
        backward ? layout.read(out, frame) : out.read(frame, N);
        scale(out.data, out.data, out.strips * out.height, factor);
    }

  public:
    // If only slots mix, symbols lie with a slot in each row, which saves a transpose.
    const bool keeps_rows;
    const CellLayout layout;
    bool has_failed = false;

    SymbolMap(Worker &worker, const Transform &transform, Index M, Index N)
        : transform(transform),
          M(M),
          N(N),
          precoder(worker, transform, M, N),
          spare(worker, precoder.has_first_half ? M : 0, N),
          band(spare.new_band(worker)),
          frame(allocate<Cx<T>>(worker, transform.call ? M * N : 0)),
          keeps_rows(transform.call ? transform.call_keeps_rows : !precoder.has_first_half),
          layout(keeps_rows ? CellLayout::transposed(M, N) : CellLayout::natural(M, N)) {}

    // Both are unitary but for `factor`.
    void to_slots(const Plane<T> &symbols, const Plane<T> &slots, T factor) {
        if (transform.call) return call(symbols, slots, false, factor);
        for (Index s = 0; !keeps_rows && s < slots.strips; s++)
            precoder.template first_half<INVERSE>(s, spare.strip(s), symbols.strip(s));
        for (Index b = 0; b < slots.bands(); b++) {
            if (!keeps_rows) spare.get_band(b, band);
            const C *in = keeps_rows ? symbols.strip(b) : band;
            scale(band, precoder.template second_half<INVERSE>(b, band, in), N,
                  factor * precoder.unitary);
            slots.set_band(b, band);
        }
    }

    void to_symbols(const Plane<T> &slots, const Plane<T> &symbols, T factor) {
        if (transform.call) return call(slots, symbols, true, factor);
        for (Index b = 0; b < slots.bands(); b++) {
            slots.get_band(b, band);
            scale(keeps_rows ? symbols.strip(b) : band,
                  precoder.template second_half<FORWARD>(b, band, band), N,
                  factor * precoder.unitary);
            if (!keeps_rows) symbols.set_band(b, band);
        }
        for (Index s = 0; !keeps_rows && s < slots.strips; s++)
            precoder.template first_half<FORWARD>(s, symbols.strip(s), symbols.strip(s));
    }
};

}  // namespace
