"""A whole config."""

from qvqa.config.backend import BackendConfig
from qvqa.config.limits import MAX_POINTS
from qvqa.config.method import MethodConfig
from qvqa.config.molecule import MoleculeConfig
from qvqa.config.parsers.geometry import Geometry
from qvqa.config.parsers.rows import Variable
from qvqa.config.scan import ScanConfig
from qvqa.config.section import Section
from qvqa.config.states import StatesConfig
from qvqa.errors import InputError


class Config(Section):
    """A checked config, section by section as in its TOML file. `load_config` makes one."""

    molecule: MoleculeConfig
    states: StatesConfig = StatesConfig()
    method: MethodConfig = MethodConfig()
    backend: BackendConfig = BackendConfig()
    scan: ScanConfig = ScanConfig()

    def geometries(self) -> list[Geometry]:
        """One geometry for a run, one for each point of a scan, and none for an FCIDUMP."""
        if self.molecule.fcidump is not None:
            if self.scan.grid:
                raise InputError("scan: an FCIDUMP has no geometry to vary. Use atoms or xyz.")
            return []
        if self.scan.variable is not None:
            return self._scanned(self.scan.variable)
        frames = self.molecule.frames()
        if len(frames) > MAX_POINTS:
            raise InputError(
                f"molecule: {len(frames)} frames pass the limit of {MAX_POINTS}. Split the scan."
            )
        if self.scan.grid and len(self.scan.grid) != len(frames):
            raise InputError(
                f"scan: there are {len(self.scan.grid)} values for {len(frames)} frame(s). "
                "Set scan.variable to a name in the geometry, or give one value for each frame."
            )
        return frames

    def _scanned(self, name: str) -> list[Geometry]:
        geometries = []
        for value in self.scan.grid:
            try:
                geometry, *others = self.molecule.frames(Variable(name, value))
            except InputError as error:
                raise InputError(f"{error} (At {name} = {value:g}.)") from None
            if others:
                raise InputError(
                    "scan.variable: the geometry already has several frames. Remove the variable."
                )
            geometries.append(geometry)
        if len(geometries) > 1 and (geometries[0].positions == geometries[1].positions).all():
            raise InputError(
                f"scan.variable: the geometry does not depend on {name}. Write it in place of a number."
            )
        return geometries


def check_is_run(config: Config) -> None:
    if (count := len(config.geometries())) > 1:
        raise InputError(f"molecule: there are {count} geometries. Use `qvqa scan`, or give a single one.")


def check_is_scan(config: Config) -> None:
    if not config.scan.grid and len(config.geometries()) < 2:
        raise InputError(
            "molecule: there is nothing to scan. Add a [scan] section with a variable and its values, "
            "or give a file with several frames."
        )
