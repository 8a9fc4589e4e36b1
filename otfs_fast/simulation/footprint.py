"""The memory that one frame of a link takes while its batch is made, roughly."""

from ..adapters.antennas import paths_of
from ..channel.propagation import HALF_TAPS
from ..link.link import Link, airtime_of, depends_on_delay_model, stages_of

# A complex double, and the copy of it that most steps make.
VALUE_BYTES = 32


def _channel_values(link: Link) -> tuple[int, int]:
    """The rays of a pair of antennas, and the values that hold all pairs' channels."""
    if (channels := stages_of(link).source.example()) is None:
        return 1, 1
    rays = paths_of(channels.rays(airtime_of(link)), 0)
    count, pairs = rays.gains.shape[-1], link.tx_antennas * link.rx_antennas
    is_shared = all((shifts == shifts[:1, :1]).all() for shifts in (rays.delays, rays.dopplers))
    # Pairs with shifts of their own are padded into one list; see `with_shared_shifts`.
    listed = count if is_shared else count * pairs
    return count, channels.parts[0].gains.size + pairs * (2 * count + listed)


def frame_bytes(link: Link, *, with_response: bool) -> int:
    """Its signals, its rays, and each pair's gain in each cell.

    The `response` of a data set, or of a user's measure, takes a phasor for each ray, pair and
    subcarrier or slot.
    """
    carrier, pairs = stages_of(link).blocks.carrier, link.tx_antennas * link.rx_antennas
    rays, values = _channel_values(link)
    samples = round(airtime_of(link).duration * airtime_of(link).sample_rate)
    values += samples * (link.tx_antennas + link.rx_antennas) + pairs * carrier.grid.size
    is_interpolated = link.delay_model == "sampled" and depends_on_delay_model(link)
    taps = pairs * rays * (2 * HALF_TAPS if is_interpolated else 1)
    return VALUE_BYTES * (values + taps * (2 + with_response * sum(carrier.grid.shape)))
