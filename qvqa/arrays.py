"""Array types. Pydantic can store them, so a record that holds arrays needs no code of its own for that."""

import base64
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import GetPydanticSchema
from pydantic_core import core_schema


def _stored_as(dtype: str) -> GetPydanticSchema:
    """A vector as a list. A matrix may be large, and goes as its shape and its bytes in base 64."""

    def encode(array: NDArray[Any]) -> Any:
        if array.ndim == 1:
            return array.tolist()
        return {"shape": array.shape, "bytes": base64.b64encode(array.astype(dtype).tobytes()).decode()}

    def decode(stored: Any) -> NDArray[Any]:
        if isinstance(stored, dict):
            stored = np.frombuffer(base64.b64decode(stored["bytes"]), dtype).reshape(stored["shape"])
        return np.array(stored, dtype=dtype)

    schema = core_schema.no_info_plain_validator_function(
        decode, serialization=core_schema.plain_serializer_function_ser_schema(encode)
    )
    return GetPydanticSchema(lambda source, handler: schema)


Floats = Annotated[NDArray[np.float64], _stored_as("<f8")]
Integers = Annotated[NDArray[np.int64], _stored_as("<i8")]
