"""A full disk, Ctrl-C and a killed process lose neither a fit nor the file that was there."""

import contextlib
import signal
import weakref

import numpy as np
import pytest

import jaxeco as je
from jaxeco.io.writing import drafting
from jaxeco.storage import archive

OLD, NEW = {"draws": np.arange(3.0)}, {"draws": np.arange(20_000.0)}


@pytest.fixture
def path(tmp_path):
    archive.write(path := tmp_path / "fit[1].nc", "fit", OLD)
    return path


def draws(path):
    return len(archive.read(path, "fit")[1]["draws"])


@contextlib.contextmanager
def room_for(size):
    """The system refuses to let any file grow past this size, as a full disk does."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("size", [0, 5_000, 100_000])
def test_a_full_disk_is_an_error_that_leaves_the_old_file(path, size):
    with pytest.raises(je.DataError, match="Free some space"), room_for(size):
        archive.write(path, "fit", NEW)
    assert (draws(path), list(path.parent.iterdir())) == (3, [path])
    archive.write(path, "fit", NEW)
    assert draws(path) == 20_000


def test_ctrl_c_inside_a_finaliser_is_not_lost(path, monkeypatch):
    digest, handler = archive._digest, signal.getsignal(signal.SIGINT)

    def interrupted(arrays):
        weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
        return digest(arrays)

    with monkeypatch.context() as patch:
        patch.setattr(archive, "_digest", interrupted)
        with pytest.raises(KeyboardInterrupt):
            archive.write(path, "fit", NEW)
    assert (draws(path), list(path.parent.iterdir())) == (3, [path])
    assert signal.getsignal(signal.SIGINT) is handler


def test_only_this_files_stray_drafts_are_cleared(path):
    others = [path.with_name(".fit1.nc.0123abcd.part"), path.with_name(f".{path.name}.notes.part")]
    for each in (*others, path.with_name(f".{path.name}.0123abcd.part")):
        each.write_bytes(b"half")
    archive.write(path, "fit", NEW)
    assert set(path.parent.iterdir()) == {path, *others}


def test_a_writer_that_is_overtaken_gives_way(path):
    with drafting(path) as draft:
        draft.write_bytes(b"slow")
        archive.write(path, "fit", NEW)
    assert (draws(path), list(path.parent.iterdir())) == (20_000, [path])
    with pytest.raises(je.DataError, match="cannot be written"), drafting(path):
        pass


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
def test_a_run_goes_on_though_its_first_checkpoint_finds_no_room(tmp_path):
    model = je.occupancy(je.Survey(np.random.default_rng(0).binomial(1, 0.3, (80, 4))))
    options = {"draws": 50, "warmup": 100, "chains": 1}
    whole = model.sample(**options)
    with pytest.warns(je.FitWarning, match="Free some space"), room_for(2_000):
        cramped = model.sample(**options, checkpoint=tmp_path / "run.nc")
    assert cramped.draws["posterior"].equals(whole.draws["posterior"])
    assert not list(tmp_path.iterdir())
