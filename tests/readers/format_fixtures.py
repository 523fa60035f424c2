"""Writes small recordings byte by byte, so that they can have what no library would write."""

import struct

import h5py
import numpy as np
import scipy.io

NAMES = ["C3", "Cz", "C4"]
SIGNAL = np.random.default_rng(0).integers(-800, 800, (3, 600)) / 8  # Exact in float32, and as EDF's digits.


def signal(label, values, *, unit=b"uV", step=1 / 8, **fields):
    """Returns a signal for `write_edf`, whose digital values are `values / step`."""
    digits = np.rint(np.asarray(values) / step).astype("<i4")
    limits = {"low": -32000 * step, "high": 32000 * step, "least": -32000, "most": 32000}
    return {"label": label, "unit": unit, "digits": digits, **limits, **fields}


def eeg(**options):
    return [signal(name, values, **options) for name, values in zip(NAMES, SIGNAL, strict=True)]


def field(value, width):
    text = f"{value:.7g}" if isinstance(value, float) else str(value)
    return (value if isinstance(value, bytes) else text.encode()).ljust(width)


def write_edf(path, signals, *, records=6, times=None, marks=(), variant=""):
    """Writes records of one second. `marks` has the onset, duration and bytes of each annotation."""
    bdf = path.suffix == ".bdf"
    width = 3 if bdf else 2
    blocks = [channel["digits"].view("u1").reshape(-1, 4)[:, :width].reshape(records, -1) for channel in signals]
    if times or marks:
        lists = [b"%+g\x14\x14\0" % time for time in times or range(records)]
        lists[0] += b"".join(b"%+g\x15%g\x14%s\x14\0" % mark for mark in marks)
        blocks.append(np.array([list(record.ljust(300, b"\0")) for record in lists], "u1"))
        signals, variant = [*signals, signal("EDF Annotations", [], unit=b"")], variant or "EDF+C"
    start = [(b"\xffBIOSEMI" if bdf else "0", 8), ("X", 80), ("X", 80), ("01.01.20", 8), ("00.00.00", 8)]
    start += [(256 * (1 + len(signals)), 8), (variant, 44), (records, 8), (1, 8), (len(signals), 4)]
    rows = [channel | {"count": block.shape[1] // width} for channel, block in zip(signals, blocks, strict=True)]
    widths = {"label": 16, "sensor": 80, "unit": 8, "low": 8, "high": 8, "least": 8, "most": 8, "filter": 80}
    start += [(row.get(name, ""), size) for name, size in (widths | {"count": 8, "spare": 32}).items() for row in rows]
    path.write_bytes(b"".join(field(*value_and_width) for value_and_width in start) + np.hstack(blocks).tobytes())
    return path


def write_gdf(path, *, unit, events=None):
    """Writes `SIGNAL` at 100 Hz as GDF 1. `events` has the sample, code and length of each."""
    header = b"GDF 1.25" + field("", 160) + b"2020010100000000" + struct.pack("<q44xqIII", 1024, 6, 1, 1, 3)
    header += b"".join(field(name, 16) for name in NAMES) + field("", 240) + field(unit, 8) * 3
    header += struct.pack("<6d6q", *[-4e3] * 3, *[4e3] * 3, *[-32000] * 3, *[32000] * 3) + field("", 240)
    header += struct.pack("<6i96x", *[100] * 3, *[3] * 3)
    content = header + (SIGNAL * 8).astype("<i2").reshape(3, 6, 100).transpose(1, 0, 2).tobytes()
    if events:
        samples, codes, lengths = np.array(events).T
        content += b"\x03\x64\0\0" + struct.pack("<I", len(events)) + (samples + 1).astype("<u4").tobytes()
        content += codes.astype("<u2").tobytes() + bytes(2 * len(events)) + lengths.astype("<u4").tobytes()
    path.write_bytes(content)
    return path


def write_brainvision(path, markers):
    channels = "".join(f"Ch{number}={name},,1,µV\n" for number, name in enumerate(NAMES, start=1))
    path.write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        f"DataFile={path.stem}.eeg\n"
        f"MarkerFile={path.stem}.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=3\n"
        f"SamplingInterval=10000\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\n{channels}",
        encoding="utf-8",
    )
    lines = "".join(f"Mk{number}={marker}\n" for number, marker in enumerate(markers, start=1))
    path.with_suffix(".vmrk").write_text(f"Brain Vision Data Exchange Marker File\n[Marker Infos]\n{lines}")
    SIGNAL.T.astype("<f4").tofile(path.with_suffix(".eeg"))
    return path


def write_mat73(path, variables):
    """Writes numbers, texts, lists as cells and dictionaries as structs."""

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, inner in value.items():
                store(node, key, inner)
        elif isinstance(value, list):
            cells = group.file.require_group("#refs#")
            references = [[store(cells, str(len(cells)), inner).ref] for inner in value]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([[ord(x)] for x in value], "u2")), "char"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).astype(float).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    return path


def xdf_chunk(tag, content):
    return b"\x08" + struct.pack("<QH", len(content) + 2, tag) + content


def xdf_stream(number, name, kind, rate, stamps, values, *, channels=(), offset=0.0):
    """Returns the chunks of a stream. `values` is a list of texts, or an array of shape (channel, time)."""
    texts = isinstance(values, list)
    described = "".join(
        "<channel><label>{}</label><type>{}</type><unit>{}</unit></channel>".format(*x) for x in channels
    )
    header = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{1 if texts else len(values)}</channel_count>"
        f"<nominal_srate>{rate}</nominal_srate><channel_format>{'string' if texts else 'double64'}</channel_format>"
        f"<desc><channels>{described}</channels></desc></info>"
    )
    cells = (
        [bytes([1, len(x)]) + x.encode() for x in values] if texts else [x.astype("<f8").tobytes() for x in values.T]
    )
    samples = b"".join(b"\x08" + struct.pack("<d", stamp) + cell for stamp, cell in zip(stamps, cells, strict=True))
    prefix = struct.pack("<I", number)
    return (
        xdf_chunk(2, prefix + header.encode())
        + xdf_chunk(3, prefix + b"\x08" + struct.pack("<Q", len(stamps)) + samples)
        + xdf_chunk(4, prefix + struct.pack("<dd", stamps[0], offset))
    )


def write_xdf(path, *streams):
    path.write_bytes(b"XDF:" + xdf_chunk(1, b"<info><version>1.0</version></info>") + b"".join(streams))
    return path


def write_neuroscan(path, signal, *, dtype="<i2", events=()):
    """Writes 100 Hz in steps of 1/8 uV, with a header that states no length. `events` has each sample and code."""
    header = bytearray(900)
    header[:11], header[225:233], header[235:243] = b"Version 3.0", b"01/01/20", b"10:00:00"
    samples, first = np.rint(signal.T * 8).astype(dtype), 900 + 75 * len(signal)
    struct.pack_into("<H4xH", header, 370, len(signal), 100)
    struct.pack_into("<i", header, 886, first + samples.nbytes)
    for number, name in enumerate(NAMES[: len(signal)]):
        channel = bytearray(name.encode().ljust(75, b"\0"))
        struct.pack_into("<ff", channel, 19, 10 + 20 * number, 30 - 7 * number**2)
        struct.pack_into("<f8xf", channel, 59, 204.8, 1 / 8)
        header += channel
    table = b"".join(struct.pack("<HBBi", code, 0, 0, first + (at + 1) * samples[0].nbytes) for at, code in events)
    path.write_bytes(header + samples.tobytes() + struct.pack("<Bii", 1, len(table), 0) + table)
    return path


def write_nedf(path, counts, codes):
    """Writes these digital values at 500 Hz, in blocks of five samples."""
    montage = "".join(f"<Channel{number}>{name}</Channel{number}>" for number, name in enumerate(NAMES, start=1))
    header = (
        f"<nedf><NEDFversion>1.4</NEDFversion><NumberOfChannelsOfAccelerometer>3</NumberOfChannelsOfAccelerometer>"
        "<EEGSettings><TotalNumberOfChannels>3</TotalNumberOfChannels>"
        f"<EEGSamplingRate>500</EEGSamplingRate><NumberOfRecordsOfEEG>{len(codes)}</NumberOfRecordsOfEEG>"
        f"<EEGMontage>{montage}</EEGMontage></EEGSettings></nedf>"
    )
    eeg = np.ascontiguousarray(counts.T, ">i4").view("u1").reshape(len(codes), 3, 4)[:, :, 1:].reshape(len(codes), -1)
    samples = np.hstack([eeg, codes.astype(">i4").view("u1").reshape(-1, 4)])
    blocks = np.pad(samples.reshape(len(codes) // 5, -1), [(0, 0), (6, 0)])  # Each begins with the acceleration.
    path.write_bytes(header.encode().ljust(10240, b"\0") + blocks.tobytes())
    return path


def write_mat5(path, variables, **options):
    """Writes lists as cells and dictionaries as structs."""

    def stored(value):
        if isinstance(value, dict):
            return {name: stored(inner) for name, inner in value.items()}
        return np.fromiter(map(stored, value), object) if isinstance(value, list) else value

    scipy.io.savemat(path, stored(variables), **options)
    return path
