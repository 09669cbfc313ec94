"""The entry point: choose a subcommand, run it, and turn expected failures into short messages."""

import argparse
import contextlib
import gc
import glob
import importlib
import os
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import platformdirs
from tqdm import tqdm

from jointdiff_jax import __version__
from jointdiff_jax.cli.shared.failures import explain
from jointdiff_jax.launch import core_count, has_chosen_cpu_devices, local_gpus, process_share

# Each is a module of this package with `add_arguments(parser)` and `run(args) -> int`.
COMMANDS = {
    "recon": "reconstruct a scan, or a folder of scans",
    "info": "describe a scan, a result or a prior",
    "demo": "reconstruct a simulated scan; needs no data",
    "train": "train or fine-tune a prior on your own scans or images, or a variational network",
    "sample": "draw unconditional images from a prior",
    "evaluate": "undersample fully sampled scans, reconstruct and score them",
    "tune": "search the paper's step sizes for your scans",
    "doctor": "check the installation on each device, for a report of a problem",
}
_RECONSTRUCTING = ("recon", "evaluate", "tune")
_MOST_CPU_DEVICES = 16  # each holds a slice in memory
_SIGNAL_DELAY, _PATIENCE = 0.05, 5.0  # seconds
EXIT_FAILED = 1
EXIT_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jointdiff` with these arguments (default: the process's own) and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            args = _parse_command_line() if argv is None else _parse(list(argv))
            _enable_compilation_cache()
            if argv is None and args.command != "train":  # which saves a checkpoint first
                sys.unraisablehook = _repeat_a_lost_signal
                for name in ("SIGTERM", "SIGHUP"):
                    if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
                        signal.signal(getattr(signal, name), _stop)
            if argv is None and args.command in _RECONSTRUCTING:  # a caller's own JAX is left as it is
                _take_memory_as_needed()
                _choose_devices()
                _compile_less()
            elif argv is None and args.command == "train":
                _compile_less()
                sys.unraisablehook = _ignore_late_writes
                if (args.process or process_share())[1] == 1:
                    _make_a_device_of_each_core()
                else:
                    _take_memory_as_needed()
            return int(args.run(args))
    except KeyboardInterrupt as stop:
        print(
            "jointdiff: interrupted. Finished files are kept.",
            *getattr(stop, "__notes__", []),
            file=sys.stderr,
        )
        return EXIT_INTERRUPTED
    except SystemExit as stop:
        for note in getattr(stop, "__notes__", []):
            print(f"jointdiff: stopped. {note}", file=sys.stderr)
        raise
    except BrokenPipeError:  # as in `jointdiff info FILE | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        return EXIT_FAILED
    except Exception as error:
        message = explain(error)
        if message is None:
            raise
        print(f"jointdiff: error: {message}", *getattr(error, "__notes__", []), file=sys.stderr)
        return EXIT_FAILED


def _stop(number: int, _frame: object) -> None:
    """Leave by an exception, so that half-written files are removed."""
    threading.Thread(target=_insist, args=(number,), daemon=True).start()
    sys.exit(128 + number)


def _insist(number: int) -> None:
    """That exception can strike while a thread pool's lock is held, and its threads then never end."""
    time.sleep(_PATIENCE)
    os.kill(os.getpid(), number)  # which ends the wait for them, so that the files are removed
    time.sleep(_PATIENCE)
    os._exit(128 + number)


def _repeat_a_lost_signal(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops what a handler raises inside a destructor, or in JAX's callback for garbage collection."""
    error = lost.exc_value
    status = EXIT_INTERRUPTED if isinstance(error, KeyboardInterrupt) else getattr(error, "code", None)
    if isinstance(error, KeyboardInterrupt | SystemExit) and isinstance(status, int) and status > 128:
        threading.Timer(_SIGNAL_DELAY, os.kill, (os.getpid(), status - 128)).start()
    else:
        sys.__unraisablehook__(lost)


def _ignore_late_writes(lost: "sys.UnraisableHookArgs") -> None:
    """When a checkpoint fails, as on a full disk, its other writes report to a loop that has ended."""
    if "Event loop is closed" not in str(lost.exc_value):
        sys.__unraisablehook__(lost)


def _parse_command_line() -> argparse.Namespace:
    """Parsing imports JAX, whose many objects the garbage collector would scan again and again, to no end."""
    gc.disable()
    try:
        return _parse(sys.argv[1:])
    finally:
        gc.freeze()
        gc.enable()


def _parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="jointdiff",
        description="Joint MRI image and coil sensitivity reconstruction with a diffusion prior.",
    )
    parser.add_argument("--version", action="version", version=f"jointdiff {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:  # the other commands' imports would cost seconds
            module = importlib.import_module(f"jointdiff_jax.cli.{name}")
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run)
    return parser.parse_args(words or ["--help"])


def _compile_less() -> None:
    import jax

    from jointdiff_jax.compilation import compile_without_unrolling
    from jointdiff_jax.pipeline.trace_cache import store_programs_in

    compile_without_unrolling()
    jax.config.update("jax_traceback_in_locations_limit", 0)  # only a debugger reads them
    cache = jax.config.values["jax_compilation_cache_dir"]
    store_programs_in(Path(cache, "lowered") if cache and "://" not in cache else None)


def _take_memory_as_needed() -> None:
    """JAX would take three quarters of every GPU at once, and leave too little for a second process."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _choose_devices() -> None:
    import jax

    if (gpus := local_gpus()) is not None:
        for maker in ("cuda", "rocm"):
            jax.config.update(f"jax_{maker}_visible_devices", ",".join(map(str, gpus)))
    _make_a_device_of_each_core()


def _make_a_device_of_each_core() -> None:
    """XLA cannot spread one slice's FFTs and small operations over cores, but it can run a slice on each."""
    import jax

    if not has_chosen_cpu_devices():
        jax.config.update("jax_num_cpu_devices", min(core_count(), _MOST_CPU_DEVICES))


def _enable_compilation_cache() -> None:
    """Keep compiled programs between runs. This starts no JAX backend: `jax.distributed` must come first."""
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("jointdiff") / "compiled"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return  # a read-only home only makes runs slower
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("always", message="Error (reading|writing) persistent compilation cache")


def _show_warning(message: Warning | str, *_location: object, **_options: object) -> None:
    """JAX never replaces a damaged entry of its cache, so that is deleted here, just before it compiles."""
    entry = re.search(
        r"Error (reading|writing) persistent compilation cache entry for '([^']*)'", str(message)
    )
    if entry is None:
        tqdm.write(f"warning: {message}", file=sys.stderr)  # keeps a progress bar intact
        return
    import jax

    for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{glob.escape(entry[2])}*-cache"):
        with contextlib.suppress(OSError):
            path.unlink()
