// A Hermitian matrix that couples only each cell's antennas, with the unknowns antenna first.
#pragma once

#include "shared/simd.hpp"

namespace {

template <class T> struct Blocks {
    Index antennas, cells;
    CVec<T> *matrices;  // by rows, with a cell in each lane

    // Calls action(i, j, entry) for j <= i.
    template <class Action> void for_each(Action action) const {
        constexpr int W = LANES<T>;
        for (Index cell = 0; cell < cells; cell++)
            for (Index a = 0; a < antennas; a++)
                for (Index b = 0; b <= a; b++)
                    action(a * cells + cell, b * cells + cell,
                           get_lane(matrices[(cell / W * antennas + a) * antennas + b], cell % W));
    }
};

}  // namespace
