"""One way of fitting for many models: here, or on any executor, and resumable from a folder."""

import contextlib
import inspect
import os
import queue
import re
from collections.abc import Hashable, Iterator, Mapping
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, get_args

from jaxeco.core.evaluation import cells
from jaxeco.errors import Code, DataError, FitWarning, choice, flag, listing, warn
from jaxeco.loading import load
from jaxeco.model import Model, left_out_of, specification_of
from jaxeco.results.fits.fit import Fit, findings_of
from jaxeco.runtime.devices import Hardware
from jaxeco.runtime.lockstep import each_of
from jaxeco.runtime.meters import counted, counting, working
from jaxeco.storage import archive, schema

Outcome = Fit | str  # a fit, or why there is none
_IDLE = ("progress", "devices", "vectorize")  # options that change no result


class Fits(dict[Hashable, Fit]):
    """The result of `fit_each`: a dict of the fits, in the models' order.

    Attributes:
        failed: For each model that gave no fit, the error's text.
    """

    failed: dict[Hashable, str]

    def __repr__(self) -> str:
        failed = f"; failed: {listing(self.failed, 6)}" if self.failed else ""
        return f"{len(self):,} fit(s): {listing(self, 6)}{failed}"


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _attempt(model: Model, method: str, options: dict[str, Any]) -> Outcome:
    """It may run in another process. The fit keeps its warnings, and none is shown."""
    try:
        with FitWarning.silenced(*get_args(Code)):
            fit = getattr(model, method)(**options, progress=False)
    except CancelledError:
        raise
    except Exception as error:
        return _described(error)
    if any(each.code == "interrupted" for each in findings_of(fit)):
        raise KeyboardInterrupt  # half a run is no finished fit
    return fit


class _Folder:
    """A fit's file is named for its model, data and options too, so no other can pass for it."""

    def __init__(self, path: Any, call: dict[str, Any]) -> None:
        self._path, self._call, self.trouble = archive.as_path(path, "folder"), call, ""
        try:
            self._path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataError(
                f"folder: {path} cannot be made ({error.strerror}). Give another."
            ) from None

    def _file(self, name: Hashable, model: Model) -> Path:
        spec = specification_of(model)
        own = [str(vars(x.foreign)) for x in spec.parameters.given.values() if x.foreign]
        written = schema.write_model(spec, None)
        digest = archive.digest([str(name), self._call, written, left_out_of(model), own])
        return self._path / f"{re.sub(r'[^A-Za-z0-9_-]+', '_', str(name))[:60]}-{digest[:16]}.nc"

    def read(self, name: Hashable, model: Model) -> Fit | None:
        whole = specification_of(model).family.traits.portable
        with contextlib.suppress(DataError, OSError):  # there is none, or it is damaged
            return load(self._file(name, model), model=None if whole else model)
        return None

    def keep(self, name: Hashable, model: Model, outcome: Outcome) -> Outcome:
        try:
            if isinstance(outcome, Fit):
                outcome.save(self._file(name, model))
        except (DataError, OSError) as error:
            self.trouble = str(error)
        return outcome


def _from_executor(
    executor: Any, models: Mapping[Hashable, Model], *call: Any
) -> Iterator[tuple[Hashable, Outcome]]:
    """Each as it finishes. A worker that dies fails the fits that the executor gives up on."""
    finished, futures = queue.SimpleQueue[Hashable](), {}
    try:
        for name, model in models.items():
            try:
                futures[name] = executor.submit(_attempt, model, *call)
            except RuntimeError as error:  # it has broken, or been shut down
                yield name, _described(error)
            else:
                futures[name].add_done_callback(lambda _, name=name: finished.put(name))
        while futures:
            future = futures.pop(name := finished.get())
            try:
                outcome = future.result()
            except Exception as error:
                outcome = _described(error)
            yield name, outcome
    finally:
        for future in futures.values():
            future.cancel()


def _checked(models: Any, method: str, executor: Any, options: dict[str, Any]) -> None:
    if not isinstance(models, Mapping) or not all(isinstance(x, Model) for x in models.values()):
        raise DataError("fit_each takes a dict of models, as {name: jaxeco.occupancy(...)}.")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise DataError(
            "executor must be a concurrent.futures.Executor, as client.get_executor() is."
        )
    if "checkpoint" in options:
        raise DataError("fit_each: the models cannot share one checkpoint. Pass folder= instead.")
    known = list(inspect.signature(getattr(Model, method)).parameters)[1:]
    for name in options:
        choice(f"fit_each: an option of {method}", name, known)
    if any(specification_of(each).data.local for each in models.values()):
        raise DataError("fit_each gives each model to one worker. Leave out local_rows.")


def fit_each(
    models: Mapping[Hashable, Model],
    method: str = "mle",
    /,
    executor: Any = None,
    folder: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Fits:
    """Fit many models in one way, as a scheme fits one model to each of its species.

    A model that fails stops no other. Each fit keeps its own warnings, and one warning counts them.

    Args:
        models: The models, by name.
        method: "mle" or "sample".
        executor: Any `concurrent.futures.Executor`, such as a Dask client's `get_executor()`. By
            default the fits are made in this process.
        folder: Where each fit is saved as it finishes. The same call then fits only what is not
            there: a model that failed, is new, or has other data or options.
        **options: Those of the method. The sampler's own `method=` is one of them.

    Returns:
        A dict of the fits, whose `failed` gives the error of each model that has none.

    Examples:
        >>> import jaxeco as je
        >>> y = [[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]]
        >>> fits = je.fit_each({"wren": je.occupancy(je.Survey(y))})
        >>> round(fits["wren"].loglik, 3), fits.failed
        (-7.978, {})
    """
    if options.get("method") in ("mle", "sample"):
        method = options.pop("method")
    shown = flag("progress", options.pop("progress", None))
    _checked(models, choice("method", method, ["mle", "sample"]), executor, options)
    deciding = {name: options[name] for name in sorted(options) if name not in _IDLE}
    store = None if folder is None else _Folder(folder, {"fitted by": method, **deciding})
    keep = store.keep if store else lambda name, model, outcome: outcome
    with working("fits", shown):
        outcomes: dict[Hashable, Any] = {
            name: store and store.read(name, models[name]) for name in counted(models, "opening")
        }
        left = {name: models[name] for name, each in outcomes.items() if each is None}
        if executor is None and left:
            size = max(cells(specification_of(each)) for each in left.values())
            workers = Hardware().workers if method == "mle" else 1  # chains fill the cores

            def one(name: Hashable) -> Outcome:
                return keep(name, left[name], _attempt(left[name], method, options))

            made = each_of(one, list(left), "fits", size, workers)
            outcomes |= zip(left, made, strict=True)
        elif left:
            with counting(len(left), "fits") as count:
                for name, outcome in _from_executor(executor, left, method, options):
                    outcomes[name] = keep(name, left[name], outcome)
                    count.add()
    fits = Fits({name: each for name, each in outcomes.items() if isinstance(each, Fit)})
    fits.failed = {name: each for name, each in outcomes.items() if isinstance(each, str)}
    _warn_of(fits, store.trouble if store else "")
    return fits


def _warn_of(fits: Fits, trouble: str) -> None:
    for name, error in list(fits.failed.items())[:1]:
        warn(
            "failed_fits",
            f"{len(fits.failed):,} model(s) gave no fit; see `failed`. For {name!r}: {error}",
        )
    if doubted := [name for name, fit in fits.items() if fit.warnings]:
        warn(
            "doubtful_fits",
            f"{len(doubted):,} of the {len(fits):,} fits have warnings, which their `warnings` "
            f"keep. That of {doubted[0]!r} is: {fits[doubted[0]].warnings[0]}",
        )
    if trouble:
        warn("checkpoint_behind", f"Not every fit could be kept in the folder. {trouble}")
