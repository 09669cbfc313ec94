import jax
import numpy as np

from jointdiff_jax.pipeline import trace_cache


def test_a_stored_program_serves_only_its_own_shapes_identity_and_code(tmp_path, monkeypatch):
    (package := tmp_path / "package").mkdir()
    monkeypatch.setattr(trace_cache, "_folder", tmp_path / "cache")
    monkeypatch.setattr(trace_cache, "_PACKAGE", package)
    monkeypatch.setattr(trace_cache, "_code_version", trace_cache._code_version.__wrapped__)

    def answer(factor, size=2, identity="a"):
        program = trace_cache.stored(
            lambda x: factor * x, [jax.ShapeDtypeStruct((size,), np.float32)], identity
        )
        return program(np.ones(size, np.float32))[0]

    assert (answer(1), answer(2), answer(3, size=3), answer(4, identity="b")) == (1, 1, 3, 4)
    (package / "changed.py").touch()
    assert answer(5) == 5
