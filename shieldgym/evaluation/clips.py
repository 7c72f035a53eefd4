"""Writing pictures to an MP4 or a GIF, so that a failure never spoils an existing file."""

from itertools import pairwise
from pathlib import Path
from typing import Any

from PIL import Image

from shieldgym.arrays import Array
from shieldgym.claims import move_into_place, scratch_for
from shieldgym.errors import InputError, import_extra
from shieldgym.files import PathLike

FASTEST = {".mp4": 30, ".gif": 15}
"""The most frames a second in each format."""

_GIF_PIXELS = 2**30  # a GIF's frames wait in memory, at a byte for each pixel


def check_target(out: PathLike, size: tuple[int, int], overwrite: bool) -> Path:
    """Refuse, before any episode runs, a file that could not be written."""
    path = Path(out)
    if path.suffix.lower() not in FASTEST or path.is_dir():
        raise InputError(f"out must name a file that ends in .mp4 or .gif, and {path} does not.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or pass --overwrite (overwrite=True in Python)."
        )
    if path.suffix.lower() == ".mp4":
        import_extra("imageio.v2", "video")
        import_extra("imageio_ffmpeg", "video")
        if size[0] % 2 or size[1] % 2:
            raise InputError(f"An MP4 needs an even width and height, not {size[0]} × {size[1]}.")
    return path


class ClipWriter:
    """Takes frames, and on `close` moves the finished file into place if there were any."""

    def __init__(self, path: Path, fps: float) -> None:
        self.frames, self._path, self._fps = 0, path, fps
        self._scratch = scratch_for(path, path.suffix.lower()).absolute()
        self._stills: list[Image.Image] = []
        self._video: Any = None

    def add(self, picture: Array) -> None:
        if self._scratch.suffix == ".gif":
            self._add_still(picture)
        else:
            self._add_to_video(picture)
        self.frames += 1

    def close(self) -> None:
        try:
            if self._video is not None:
                self._video.close()  # which does not say if ffmpeg failed
                if self.frames and not _is_whole_mp4(self._scratch):
                    raise OSError("ffmpeg did not finish it. The disk may be full")
            if self._stills:
                first, *rest = self._stills
                # A GIF counts in hundredths of a second. Rounding the ends keeps the total true.
                ends = [10 * round(100 * k / self._fps) for k in range(len(rest) + 2)]
                durations = [end - start for start, end in pairwise(ends)]
                first.save(
                    self._scratch, save_all=True, append_images=rest, duration=durations, loop=0
                )
            if self.frames:
                move_into_place(self._scratch, self._path)
        except OSError as error:
            raise InputError(f"Cannot write {self._path}: {error.strerror or error}.") from error
        finally:
            self._scratch.unlink(missing_ok=True)

    def _add_still(self, picture: Array) -> None:
        if (self.frames + 1) * picture[..., 0].size > _GIF_PIXELS:
            raise InputError(
                f"{self._path} ends after {self.frames} frames, the most for a GIF of this size. "
                "Write an MP4, raise the speed, or lower the size."
            )
        # This method keeps the colours of small marks, and k-means then smooths the shading.
        still = Image.fromarray(picture).quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=2000)
        self._stills.append(still)

    def _add_to_video(self, picture: Array) -> None:
        if self._video is None:
            self._video = import_extra("imageio.v2", "video").get_writer(
                self._scratch,
                format="FFMPEG",
                fps=self._fps,
                quality=None,
                macro_block_size=2,
                output_params=["-crf", "20", "-preset", "veryfast", "-movflags", "+faststart"],
            )
        try:
            self._video.append_data(picture)
        except OSError as error:
            self.frames = 0  # what ffmpeg left does not play
            raise InputError(f"ffmpeg could not write {self._path}: {error}") from error


def _is_whole_mp4(path: Path) -> bool:
    """Walk the file's boxes. A finished one has its index before its frames, and ends with them."""
    kinds, end = [], 0
    with open(path, "rb") as file:
        while len(header := file.read(16)) >= 8:
            size = int.from_bytes(header[:4])
            end += max(int.from_bytes(header[8:]) if size == 1 else size, 8)
            kinds.append(header[4:8])
            file.seek(end)
    return end == path.stat().st_size and b"moov" in kinds and kinds[-1] == b"mdat"
