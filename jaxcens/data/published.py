"""Published samples."""

from jaxcens.data.lifetest import LifeTest


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.split()]


def insulating_fluid() -> LifeTest:
    """Minutes to breakdown of an insulating fluid: 19 units, 8 failures.

    Data from Nelson (1982), progressively censored by Viveros and Balakrishnan (1994).

    Returns:
        A progressively Type-II censored ``LifeTest``.

    >>> insulating_fluid().removed.tolist()
    [0, 0, 3, 0, 3, 0, 0, 5]
    """
    return LifeTest(_numbers("0.19 0.78 0.96 1.31 2.78 4.85 6.50 7.35"), [0, 0, 3, 0, 3, 0, 0, 5])


def ball_bearings() -> LifeTest:
    """Millions of revolutions to failure of 23 ball bearings, from Lieblein and Zelen (1956).

    Returns:
        A complete ``LifeTest``.

    >>> int(ball_bearings().failures)
    23
    """
    times = """17.88 28.92 33.00 41.52 42.12 45.60 48.48 51.84 51.96 54.12 55.56 67.80 68.64 68.64
        68.88 84.12 93.12 98.64 105.12 105.84 127.92 128.04 173.40"""
    return LifeTest(_numbers(times))


def aarset_devices() -> LifeTest:
    """Failure times of 50 devices with a bathtub hazard, from Aarset (1987).

    Returns:
        A complete ``LifeTest``, with ties.

    >>> int(aarset_devices().failures)
    50
    """
    times = """0.1 0.2 1 1 1 1 1 2 3 6 7 11 12 18 18 18 18 18 21 32 36 40 45 46 47 50 55 60 63 63
        67 67 67 67 72 75 79 82 82 83 84 84 84 85 85 85 85 85 86 86"""
    return LifeTest(_numbers(times))


def plasma_myeloma() -> LifeTest:
    """Months to death of 112 patients, counted at nine inspections, with withdrawals at each.

    Data from Carbone, Kellerhouse and Gehan (1967), as given in Teimouri's R package bccp.

    Returns:
        An interval-censored ``LifeTest``, with a row for each inspection.

    >>> plasma_myeloma().failed.tolist()
    [18, 16, 18, 10, 11, 8, 13, 4, 1]
    """
    visits = _numbers("0 5.5 10.5 15.5 20.5 25.5 30.5 40.5 50.5 60.5")
    removed, failed = [1, 1, 3, 0, 0, 1, 2, 3, 2], [18, 16, 18, 10, 11, 8, 13, 4, 1]
    return LifeTest(visits[1:], removed, failed, since=visits[:-1])


def motor_insulation() -> LifeTest:
    """Hours to failure of 40 motors' insulation, ten at each ``temp`` in C. None failed at 150.

    From Nelson and Hahn (1972), as given by Meeker and Escobar (1998) and R's survival package.

    Returns:
        A ``LifeTest`` with the covariate ``temp``.

    >>> sorted(set(motor_insulation().covariates["temp"].tolist()))
    [150.0, 170.0, 190.0, 220.0]
    """
    failures = {
        170: "1764 2772 3444 3542 3780 4860 5196",
        190: "408 408 1344 1344 1440",
        220: "408 408 504 504 504",
    }
    rows = [(time, 0, 1, temp) for temp, text in failures.items() for time in _numbers(text)]
    rows += [(8064, 10, 0, 150), (5448, 3, 0, 170), (1680, 5, 0, 190), (528, 5, 0, 220)]
    times, removed, failed, temp = zip(*rows, strict=True)
    return LifeTest(times, removed, failed, covariates={"temp": temp})


def shock_absorbers() -> LifeTest:
    """Kilometres run by 38 shock absorbers, of which 7 failed by the ``cause`` M1 and 4 by M2.

    Data from O'Connor (1985), as given in the R package SMRD.data of Freels, Meeker and Escobar.

    Returns:
        A ``LifeTest`` with a ``cause`` for each failure.

    >>> shock_absorbers().cause.names
    ('M1', 'M2')
    """
    running = """6950 7820 8790 9660 9820 11310 11690 11850 11880 12140 12870 13330 13470 14040
        17540 17890 18450 18960 18980 19410 20100 20150 20320 23490 27410 27890 28100"""
    texts = {
        "M1": "6700 12200 14300 17520 22700 26510 27490",
        "M2": "9120 13150 20100 20900",
        None: running,
    }
    times, cause = zip(
        *((t, name) for name, text in texts.items() for t in _numbers(text)), strict=True
    )
    return LifeTest.from_events(times, [name is not None for name in cause], cause=cause)


_ALL = (
    insulating_fluid,
    ball_bearings,
    aarset_devices,
    plasma_myeloma,
    motor_insulation,
    shock_absorbers,
)
DATASETS = {x.__name__: x for x in _ALL}
