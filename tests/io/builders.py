"""Small scans, and writers for each format that share no code with the readers."""

import struct
from contextlib import closing

import h5py
import ismrmrd
import numpy as np

PLANE = (-2, -1)


def fft(images, axes=PLANE):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes)


def ifft(kspace, axes=PLANE):
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def rss(kspace):
    return np.sqrt((np.abs(ifft(kspace.astype(complex))) ** 2).sum(-3))


def make_kspace(slices=1, coils=4, rows=32, columns=24, seed=0):
    """complex64 (slice, coil, row, column) of a textured ellipse, with a little noise."""
    rng = np.random.default_rng(seed)
    y, x = np.meshgrid(np.linspace(-1, 1, rows), np.linspace(-1, 1, columns), indexing="ij")
    objects = (np.hypot(y / 0.8, x / 0.7) < 1) * (1 + 0.3 * y + rng.uniform(size=(slices, 1, rows, columns)))
    angles = 2 * np.pi * np.arange(coils)[:, None, None] / coils + 0.3
    maps = np.exp((0.6 + 0.5j) * (y * np.cos(angles) + x * np.sin(angles)) + 1j * angles)
    noise = rng.normal(size=(slices, coils, rows, columns, 2)) @ [1e-3, 1e-3j]
    return (fft(objects * maps) + noise).astype(np.complex64)


def make_volume(coils=3, depth=16, rows=20, columns=12):
    """3D k-space (coil, readout, row, column), and its slices' k-space (slice, coil, row, column)."""
    window = np.hanning(depth + 2)[1:-1, None, None, None]
    slices = make_kspace(depth, coils, rows, columns) * window
    return fft(slices, (0,)).swapaxes(0, 1).astype(np.complex64), slices


def make_radial(shots=12, samples=32, coils=3):
    """k-space (coil, shot, sample) and a trajectory (shot, sample, 2) in cycles per pixel."""
    angles = np.pi * np.arange(shots) / shots
    radii = (np.arange(samples) - samples // 2) / samples
    trajectory = radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], -1)[:, None]
    images = ifft(make_kspace(1, coils, samples, samples)[0])
    waves = np.exp(-2j * np.pi * trajectory[..., None] * (np.arange(samples) - samples // 2))
    kspace = np.einsum("crk,str,stk->cst", images, waves[:, :, 0], waves[:, :, 1]) / samples
    return kspace.astype(np.complex64), trajectory.astype(np.float32)


def assert_close(actual, expected, tolerance=1e-5):
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


def write_npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)
    return path


def write_npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)
    return path


def write_h5(path, **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)
        file.attrs["patient_id"] = "Jane Roe"
    return path


def write_cfl(path, array):
    path.with_suffix(".hdr").write_text(
        f"# Dimensions\n{' '.join(map(str, array.shape))} \n# Command\nfft 3\n"
    )
    path.with_suffix(".cfl").write_bytes(array.astype("<c8").tobytes("F"))
    return path.with_suffix(".cfl")


def write_mat5(path, **variables):
    import scipy.io

    scipy.io.savemat(path, variables, appendmat=False, do_compression=True)
    return path


def write_mat73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            file[name] = np.ascontiguousarray(array.T, complex).view([("real", "f8"), ("imag", "f8")])
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def header_xml(
    encoded,
    recon=None,
    *,
    fov=None,
    recon_fov=None,
    lines=None,
    trajectory="cartesian",
    calibration=None,
    vendor="",
):
    """Matrices are (readout, phase, partition) of 2 mm voxels; `lines` is (centre, maximum)."""
    recon = recon or encoded

    def space(name, matrix, fov):
        sizes, lengths = (
            "".join(f"<{a}>{v}</{a}>" for a, v in zip("xyz", row, strict=True)) for row in (matrix, fov)
        )
        return f"<{name}><matrixSize>{sizes}</matrixSize><fieldOfView_mm>{lengths}</fieldOfView_mm></{name}>"

    centre, maximum = lines or (encoded[1] // 2, encoded[1] - 1)
    parallel = f"<parallelImaging><calibrationMode>{calibration}</calibrationMode></parallelImaging>"
    return (
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
        "<subjectInformation><patientName>Jane Roe</patientName></subjectInformation>"
        f"<acquisitionSystemInformation><systemVendor>{vendor}</systemVendor></acquisitionSystemInformation>"
        "<encoding>"
        + space("encodedSpace", encoded, fov or [2 * size for size in encoded])
        + space("reconSpace", recon, recon_fov or [2 * size for size in recon])
        + f"<encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>{maximum}</maximum>"
        f"<center>{centre}</center></kspace_encoding_step_1></encodingLimits>"
        f"<trajectory>{trajectory}</trajectory>{parallel if calibration else ''}</encoding></ismrmrdHeader>"
    ).encode()


def acquisition(samples, line=0, *, flags=(), points=None, counters=None, user=(), **fields):
    """One ISMRMRD readout of (coil, sample)."""
    fields = {"center_sample": samples.shape[1] // 2, "sample_time_us": 5.0} | fields
    record = ismrmrd.Acquisition.from_array(np.ascontiguousarray(samples, np.complex64), points, **fields)
    record.idx.kspace_encode_step_1 = line
    for name, value in (counters or {}).items():
        setattr(record.idx, name, value)
    for index, value in user:
        record.idx.user[index] = value
    for flag in flags:
        record.set_flag(flag)
    return record


def acquisitions(kspace, lines=None, **options):
    """The readouts of (coil, line, sample)."""
    return [acquisition(kspace[:, line], line, **options) for line in lines or range(kspace.shape[1])]


def write_ismrmrd(path, xml, records, group="dataset"):
    with closing(ismrmrd.Dataset(str(path), group)) as dataset:
        dataset.write_xml_header(xml)
        for record in records:
            dataset.append_acquisition(record)
    return path


def twix_block(
    samples,
    line=0,
    *,
    flags=(),
    centre_line=0,
    height=0.0,
    cut=0,
    channels=None,
    ticks=(0, 0),
    off_centre=0,
    **counters,
):
    """One Siemens VE readout of (coil, sample)."""
    from twixtools import mdh_def

    head = mdh_def.Scan_header(
        CenterCol=samples.shape[1] // 2, CenterLin=centre_line, ReadOutOffcentre=off_centre
    )
    head.UsedChannels, head.SamplesInScan = samples.shape
    head.CutOff.Pre, (head.TimeStamp, head.PMUTimeStamp) = cut, ticks
    head.SliceData.SlicePos.Tra = height
    head.SliceData.Quaternion[0] = 1
    for name, value in {"Lin": line, **counters}.items():
        setattr(head.Counter, name, value)
    mdh_def.set_flags(head, list(flags))
    heads = (bytes(mdh_def.Channel_header(ChannelId=n)) for n in channels or range(len(samples)))
    return bytes(head) + b"".join(next(heads) + coil.astype("<c8").tobytes() for coil in samples)


def write_twix(path, *measurements, base, lines, extra="", config=""):
    """A multi-raid file with 2 mm pixels. Each measurement is a list of blocks; `extra` may have one each."""
    end = twix_block(np.zeros((1, 16)), flags=["ACQEND"])
    table, content = struct.pack("<II", 0, len(measurements)), b""
    extras = [extra] * len(measurements) if isinstance(extra, str) else extra
    for blocks, own in zip(measurements, extras, strict=True):
        protocol = (
            f"### ASCCONV BEGIN ###\nsKSpace.lBaseResolution = {base}\n"
            f"sKSpace.lPhaseEncodingLines = {lines}\nsSliceArray.asSlice[0].dReadoutFOV = {2 * base}\n"
            f"sSliceArray.asSlice[0].dPhaseFOV = {2 * lines}\nsSliceArray.asSlice[0].dThickness = 3\n"
            f"{own}\n### ASCCONV END ###"
        )
        buffers = b"".join(
            name + b"\0" + struct.pack("<I", len(text)) + text.encode()
            for name, text in ((b"Config", config), (b"MeasYaps", protocol))
        )
        measurement = struct.pack("<II", 8 + len(buffers), 2) + buffers + b"".join(blocks) + end
        table += struct.pack("<IIQQ64s64s", 1, 1, 10240 + len(content), len(measurement), b"Jane Roe", b"gre")
        content += measurement
    path.write_bytes(table.ljust(10240, b"\0") + content)
    return path
