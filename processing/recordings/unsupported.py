"""Kinds of file that are not read, and how to get their frames out."""

from pathlib import Path

_AS_FRAMES = "export the temperatures or counts of each frame as CSV or 16-bit TIFF into a folder"
_UNPACK = "is an archive. Unpack it, and give the folder or the file within."
_PICTURE = (
    "is a picture, whose grey or colours are not the camera's counts. In the camera's software, "
    f"{_AS_FRAMES}."
)
_ADVICE = {
    ".irb": "is InfraTec's own format, which cannot be read. In IRBIS, export the sequence as "
    "ASCII, and give the folder of .asc files.",
    ".ats": "is FLIR's own ATS format, which cannot be read. In ResearchIR or Research Studio, "
    "export it as SFMOV, a MATLAB file, or 16-bit or 32-bit TIFF.",
    ".ravi": "is the radiometric video of Optris and Micro-Epsilon, which cannot be read. In PIX "
    "Connect or TIM Connect, export its frames as CSV text (image data), and give the folder.",
    **dict.fromkeys(
        (".fpf", ".img", ".sfimg", ".fcf"),
        "is a FLIR format that cannot be read. In FLIR's software, save the sequence as SEQ or "
        "SFMOV.",
    ),
    **dict.fromkeys(
        (".is2", ".is3"),
        f"is Fluke's own format, which cannot be read. In SmartView, {_AS_FRAMES}.",
    ),
    **dict.fromkeys(
        (".bmt", ".vmt"), f"is Testo's own format, which cannot be read. In IRSoft, {_AS_FRAMES}."
    ),
    ".tmc": f"is TeAx's own format, which cannot be read. In ThermoViewer, {_AS_FRAMES}.",
    **dict.fromkeys((".jpg", ".jpeg", ".bmp", ".gif"), _PICTURE),
    **dict.fromkeys(
        (".raw", ".bin"),
        "does not say its size and type of pixel. Import it into ImageJ as raw data, and save it "
        "as TIFF.",
    ),
    **dict.fromkeys(
        (".xlsx", ".xls"),
        "is a workbook. Save frames as CSV. A table of phases goes to `coatwave invert`.",
    ),
    **dict.fromkeys((".zip", ".7z", ".rar", ".tar", ".gz", ".tgz"), _UNPACK),
}
_MAGIC = {
    b"\xffIRB": _ADVICE[".irb"],
    b"FLIR ATS": _ADVICE[".ats"],
    **dict.fromkeys(
        (b"CDF\x01", b"CDF\x02"), "is netCDF-3, which cannot be read. Save it as netCDF-4."
    ),
}


def advice_on(path: Path) -> str | None:
    """What to do with the file, if it is of a kind that we know and do not read."""
    with path.open("rb") as file:
        start = file.read(8)
    marked = (advice for magic, advice in _MAGIC.items() if start.startswith(magic))
    return next(marked, _ADVICE.get(path.suffix.lower()))
