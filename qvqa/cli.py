"""The `qvqa` command. Heavy libraries are imported only once the config is known to be sound."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from qvqa.config import load_config
from qvqa.config.examples import example_paths, example_text
from qvqa.config.template import TEMPLATE
from qvqa.errors import InputError, RunError
from qvqa.report import tables
from qvqa.report.progress import progress_text, scan_text, status_line
from qvqa.result import Result

_RUNS = Path("runs")

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Source = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A TOML file, or a shipped example such as h2.")
]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a key. Repeatable.")
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where to write. Default: a new folder in runs/.")
]
Resume = Annotated[
    bool, typer.Option("--resume", help="Go on in DIR, or else in this config's latest folder.")
]
Qasm = Annotated[bool, typer.Option("--qasm", help="Also write each state's circuit as OpenQASM 3.")]


def _show_version(asked: bool) -> None:
    if asked:
        with suppress(metadata.PackageNotFoundError):
            print(f"qvqa {metadata.version('qvqa')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Variational excited states of small molecules. Start with: qvqa run h2"""


@app.command()
def run(
    source: Source, out: Out = None, overrides: Overrides = None, resume: Resume = False, qasm: Qasm = False
) -> None:
    """Compute the lowest states of a molecule."""
    with _plain_failures():
        config = load_config(source, overrides or ())
        with _folder(source, out, resume) as folder:
            with status_line("Running Hartree-Fock") as show:
                from qvqa import running

                result = running.run(
                    config, out=folder, resume=resume, progress=lambda p: show(progress_text(p))
                )
            _report_run(result, folder, qasm)
    raise typer.Exit(0 if result.converged else 1)


@app.command()
def scan(
    source: Source,
    out: Out = None,
    overrides: Overrides = None,
    resume: Resume = False,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Run this many points at a time.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
) -> None:
    """Compute potential-energy curves."""
    with _plain_failures():
        config = load_config(source, overrides or ())
        with _folder(source, out, resume) as folder:
            with status_line("Running Hartree-Fock at each point") as show:
                from qvqa.scans import running

                result = running.scan(
                    config,
                    out=folder,
                    resume=resume,
                    workers=workers,
                    scheduler=scheduler,
                    progress=lambda so_far: show(scan_text(so_far)),
                )
            _report_scan(folder)
    raise typer.Exit(0 if result.converged else 1)


@app.command()
def estimate(source: Source, overrides: Overrides = None) -> None:
    """Show a run's circuit sizes and budget, submitting nothing."""
    with _plain_failures():
        config = load_config(source, overrides or ())
        with status_line("Building the circuits"):
            from qvqa import cost

            found = cost.estimate(config)
        tables.print_estimate(found)


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's or a scan's folder.")],
    qasm: Qasm = False,
) -> None:
    """Show a stored run or scan again, and redraw its pictures."""
    from qvqa.scans.files import SCAN
    from qvqa.storage.files import RESULT, load_result

    with _plain_failures():
        folder = folder.parent if folder.name in (RESULT, SCAN) else folder
        if (folder / RESULT).exists():
            _report_run(load_result(folder), folder, qasm)
        elif not (folder / SCAN).exists():
            raise InputError(f"{folder}: has no {RESULT} or {SCAN}. Check the path, or finish with --resume.")
        elif qasm:
            raise InputError(f"--qasm takes one run. Name a point, such as {folder / 'points' / '0000'}.")
        else:
            _report_scan(folder)


@app.command()
def init(
    path: Annotated[Path, typer.Argument(metavar="[FILE]", help="The file to create.")] = Path(
        "molecule.toml"
    ),
    example: Annotated[str | None, typer.Option(metavar="NAME", help="Copy this example instead.")] = None,
) -> None:
    """Write a commented config to start from."""
    with _plain_failures():
        text = TEMPLATE if example is None else example_text(example)
        try:
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
        except FileExistsError:
            raise InputError(f"{path}: exists already, and is left as it is. Give another name.") from None
        except OSError as error:
            raise InputError(f"{path}: cannot be created ({error.strerror}). Check the path.") from None
        print(f"Wrote {path}. Edit it, then: qvqa {'scan' if load_config(path).scan.grid else 'run'} {path}")


@app.command()
def examples() -> None:
    """List the shipped example configs."""
    for name in example_paths():
        print(f"{name:<14}{example_text(name).splitlines()[0].removeprefix('# ')}")


def _report_run(result: Result, folder: Path, qasm: bool) -> None:
    tables.print_result(result)
    from qvqa.report.export import export_circuits
    from qvqa.report.pictures import draw_result

    written = draw_result(result, folder) + (export_circuits(result, folder) if qasm else [])
    print(f"In {folder}: result.json, {', '.join(path.name for path in written)}")


def _report_scan(folder: Path) -> None:
    from qvqa.report.pictures import draw_scan
    from qvqa.scans.files import load_scan

    tables.print_scan(stored := load_scan(folder))
    print(f"In {folder}: scan.json, scan.csv, {draw_scan(stored, folder).name}")


@contextmanager
def _folder(source: str, out: Path | None, resume: bool) -> Iterator[Path]:
    folder = out or _default_folder(Path(source).stem, resume)
    try:
        yield folder
    except KeyboardInterrupt:
        if _stored_files(folder):
            raise RunError(
                f"Interrupted. To go on, repeat the command with: --out {folder} --resume"
            ) from None
        raise
    finally:
        if out is None and not resume and not _stored_files(folder):
            with suppress(OSError):  # an empty folder would hide the last real run from --resume
                (folder / ".lock").unlink(missing_ok=True)
                folder.rmdir()


def _stored_files(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*") if not path.name.startswith(".")]


def _default_folder(name: str, resume: bool) -> Path:
    """runs/NAME-001 and onwards: the latest to resume, or else a new one."""
    matches = (re.fullmatch(rf"{re.escape(name)}-([0-9]{{3,}})", path.name) for path in _RUNS.glob("*"))
    number = max((int(match[1]) for match in matches if match), default=0)
    if resume and not number:
        raise InputError(f"There is no {_RUNS / name}-NNN to resume. Name the folder with --out.")
    _RUNS.mkdir(exist_ok=True)
    while not resume:
        number += 1
        with suppress(FileExistsError):  # another run has just taken it
            (_RUNS / f"{name}-{number:03d}").mkdir()
            break
    return _RUNS / f"{name}-{number:03d}"


@contextmanager
def _plain_failures() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        _fail(str(error), 2)
    except BrokenPipeError:
        raise  # Typer ends quietly when the reader has gone
    except (RunError, OSError) as error:
        _fail(str(error), 1)
    except MemoryError:
        _fail("Out of memory. Use a smaller basis or molecule.active_space.", 1)
    except KeyboardInterrupt:
        _fail("Interrupted.", 1)


def _fail(message: str, status: int) -> NoReturn:
    typer.echo(f"qvqa: {message}", err=True)
    raise typer.Exit(status)


def main() -> None:
    app(prog_name="qvqa")
