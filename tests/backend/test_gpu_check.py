"""`scripts/gpu-check` needs CUDA's compiler. Here its loops for one card are only traced."""

import pytest

from benchmarks import gpu
from meanfield.backend import lowering


@pytest.mark.slow
def test_every_loop_for_one_card_can_be_traced(monkeypatch):
    texts = []

    def lower(program, *arguments, **static):
        with lowering.target("gpu"):
            texts.append(program.lower(*arguments, **static).as_text())

    monkeypatch.setattr(gpu, "compile_for_a100", lower)
    monkeypatch.setattr(gpu, "_row", lambda *_: {})
    monkeypatch.setattr(gpu, "_burst_row", lambda _, __, *given, **static: lower(*given, **static))
    tables = gpu.whole_bursts(16), gpu.density_loops(16), gpu.particle_loops(2, 100)
    assert len(texts) == sum(len(table.rows) for table in tables) > 0
    assert all("stablehlo.while" in text for text in texts)
