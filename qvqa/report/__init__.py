"""Files made from a result: pictures and circuits."""
