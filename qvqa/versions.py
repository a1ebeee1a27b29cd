"""The versions of the libraries that shape a result."""

from contextlib import suppress
from importlib import metadata

_LIBRARIES = "qvqa numpy scipy numba pyscf qiskit qiskit-nature qiskit-aer qiskit-ibm-runtime"


def library_versions() -> dict[str, str]:
    versions = {}
    for library in _LIBRARIES.split():
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions
