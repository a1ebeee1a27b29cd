"""The subcommands. Heavy libraries are imported only once the config is known to be sound."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from qvqa.cli import tables
from qvqa.cli.folders import default_folder, output_folder
from qvqa.cli.orbitals import print_orbitals, write_molden
from qvqa.cli.progress import progress_text, scan_text, status_line
from qvqa.cli.template import TEMPLATE
from qvqa.config import Config, load_config
from qvqa.config.examples import example_paths, example_text
from qvqa.config.loading import source_name
from qvqa.config.model import check_is_run, check_is_scan
from qvqa.errors import InputError, RunError
from qvqa.result import Result
from qvqa.versions import library_versions

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Source = Annotated[
    str,
    typer.Argument(
        metavar="CONFIG", help="A TOML config, a geometry file, an FCIDUMP, or an example such as h2."
    ),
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
        print(f"qvqa {library_versions().get('qvqa', '(not installed)')}")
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
    with _loaded(source, overrides) as config:
        check_is_run(config)
        with output_folder(source, out, resume) as folder:
            with status_line("Running Hartree-Fock") as show:
                from qvqa import api

                result = api.run(config, out=folder, resume=resume, progress=lambda p: show(progress_text(p)))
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
    with _loaded(source, overrides) as config:
        check_is_scan(config)
        with output_folder(source, out, resume) as folder:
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
    with _loaded(source, overrides) as config:
        check_is_run(config)
        with status_line("Building the circuits"):
            from qvqa import cost

            found = cost.estimate(config)
        tables.print_estimate(found)


@app.command()
def orbitals(
    source: Source,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to write the Molden file. Default: a new folder in runs/."),
    ] = None,
    overrides: Overrides = None,
) -> None:
    """List the Hartree-Fock orbitals, to choose an active space."""
    with _loaded(source, overrides) as config:
        with status_line("Running Hartree-Fock"):
            from qvqa.chemistry.listing import list_orbitals

            listing = list_orbitals(config)
        print_orbitals(listing)
        if listing.molden is not None:
            write_molden(listing.molden, out or default_folder(f"{Path(source).stem}-orbitals"))


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's or a scan's folder.")],
    qasm: Qasm = False,
) -> None:
    """Show a stored run or scan again, and redraw its pictures."""
    with _plain_failures():
        from qvqa.storage.files import RESULT, load_result
        from qvqa.storage.folder import SCAN

        folder = folder.parent if folder.is_file() else folder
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
    sys.stdout.flush()  # a pipe's reader need not wait for the pictures
    from qvqa.report.pictures import draw_result

    written = draw_result(result, folder)
    if qasm:
        from qvqa.report.export import export_circuits

        written += export_circuits(result, folder)
    print(f"In {folder}: result.json, {', '.join(path.name for path in written)}")


def _report_scan(folder: Path) -> None:
    from qvqa.scans.files import load_scan

    tables.print_scan(stored := load_scan(folder))
    sys.stdout.flush()
    from qvqa.report.pictures import draw_scan

    print(f"In {folder}: scan.json, scan.csv, {draw_scan(stored, folder).name}")


@contextmanager
def _loaded(source: str, overrides: list[str] | None) -> Iterator[Config]:
    """The config. A fault in one of its keys that shows only later still names the file."""
    with _plain_failures():
        config = load_config(source, overrides or ())
        try:
            yield config
        except InputError as error:
            if re.match(rf"({'|'.join(Config.model_fields)})(\.\w+)?[: ]", str(error)):
                raise InputError(f"{source_name(source, overrides)}: {error}") from None
            raise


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
