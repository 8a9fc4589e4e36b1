"""The numbers of EP and LMMSE that are not derived. `python bench/tuning.py` writes them."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """The kernels have those from `coupling` on in linear.h."""

    # Up to this many cells the exact step costs little whatever the channel, and the iterative
    # step's averages over the frame would be coarse.
    small_frame: float = 256
    # The same for EP where each entry of the matrix must first be found by a product.
    tiny_frame: float = 64
    # A factorization costs the square of the band's width, and the iterative step nothing for it.
    # They break even near this many samples, or if one system spans the frame, this many cells.
    narrow_band: float = 10
    narrow_frame: float = 1024
    # So few rows of symbols differ too much to share the iterative step's variance. The second
    # limit is for one system that spans the frame, which costs far more.
    few_rows: float = 32
    fewest_rows: float = 16
    # The most of the signal's energy that the general step's products may get wrong.
    most_error: float = 0.0001
    # Antennas are denoised together if their channels' squared correlation is above `coupling`.
    # On DFT-s-OFDM that forgoes a variance for each slot, so it takes more.
    slot_coupling: float = 0.5
    coupling: float = 0.333
    # A solve's squared error over the estimates' own, times the square of the bits a symbol: dense
    # constellations amplify it from one iteration to the next.
    solve_error: float = 0.08
    # With several antennas, the filter's mean gain at an instant needs only this many subcarriers.
    node_cells: float = 32
    # OFDM's error gathers in its few weakest cells, so its solves are this much stricter, times one
    # plus this power of the ICI over the noise.
    cell_strictness: float = 4
    ici_power: float = 1.5
    # A block that gives OFDM's variances has this many subcarriers, and more for each doubling of
    # the ICI over the noise.
    block_width: float = 4
    block_growth: float = 2.3
    # The limits of LMMSE's blocks, which grow in proportion to the ICI.
    narrowest_block: float = 24
    widest_block: float = 160
    # ISI between OFDM's slots counts as noise up to this share of the noise.
    weak_isi: float = 0.25
    # The share of the data's matched filter on known cells from which those are taken out.
    known_overlap: float = 0.02
    # For users on their own cells; see data_cells.hpp. A strong user's SNR counts as at most
    # `headroom` times its constellation's size, until its symbols are nearly known.
    headroom: float = 16
    # The squared error of a probe's solve for each cell, and the factor on `solve_error`.
    probe_error: float = 0.2
    users_leniency: float = 3
    # The rest belong to the safeguards; see safeguards.hpp and seam.hpp.
    least_noise: float = 4e-06
    stragglers: float = 0.03
    haste: float = 256
    drift: float = 0.05
    least_excess: float = 0.05
    reach_cells: float = 24
    first_sign: float = 4.5
    later_sign: float = 2
    distrust_power: float = 1.5
    most_distrust: float = 3
    seam_ici: float = 1.5
    seam_rows: float = 4.5
    seam_spreads: float = 3
    # The seam's block has this many further rows on each side. It is also solved before the frame
    # if a row's ridge is below this share of the frame's.
    seam_margin: float = 6
    seam_lead: float = 0.5


TUNED = Tuning()
