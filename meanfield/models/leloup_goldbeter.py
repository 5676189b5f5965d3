"""The sixteen-variable mammalian clock of Leloup and Goldbeter (2003), coupled as by Bernard."""

from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax

from meanfield.formulas.functions import power, saturation
from meanfield.models.base import Field, Model, Parameter, State, Variable, variables_field
from meanfield.models.initial import Uniform, initial_field

NAMES = "Mp Mc Mb Pc Cc Pcp Ccp PCc PCn PCcp PCnp Bc Bcp Bn Bnp In"
"""The mRNAs of Per, Cry and Bmal1; PER, CRY, their complex and BMAL1, in the cytosol (c) or the
nucleus (n), and phosphorylated (p); and the inactive complex of them all."""

RANGES = dict.fromkeys(NAMES.split(), 10.0) | {"Mb": 20.0, "Cc": 20.0}


class LeloupGoldbeter(Model):
    """PER and CRY repress their own transcription by binding BMAL1, which represses its own.

    The defaults are those of the paper in darkness, with a period of 23.85 h. Bernard and
    colleagues damp the cell with `n=1.9, m=1.3`, and add K·mean(Mp) + L to Mp′. `tau` divides
    every other rate. There is no white noise.
    """

    _: KW_ONLY
    K: Parameter = 0.0
    L: Parameter = 0.0
    tau: Parameter = 1.0
    n: Parameter = 4.0
    m: Parameter = 2.0
    vsP: Parameter = 1.5
    vsC: Parameter = 1.1
    vsB: Parameter = 1.0
    KAP: Parameter = 0.7
    KAC: Parameter = 0.6
    KIB: Parameter = 2.2
    vmP: Parameter = 1.1
    vmC: Parameter = 1.0
    vmB: Parameter = 0.8
    KmP: Parameter = 0.31
    KmC: Parameter = 0.4
    KmB: Parameter = 0.4
    kdmp: Parameter = 0.01
    kdmc: Parameter = 0.01
    kdmb: Parameter = 0.01
    ksP: Parameter = 0.6
    ksC: Parameter = 1.6
    ksB: Parameter = 0.12
    k1: Parameter = 0.4
    k2: Parameter = 0.2
    k3: Parameter = 0.4
    k4: Parameter = 0.2
    k5: Parameter = 0.4
    k6: Parameter = 0.2
    k7: Parameter = 0.5
    k8: Parameter = 0.1
    kdn: Parameter = 0.01
    kdnc: Parameter = 0.12
    Kp: Parameter = 0.1
    Kdp: Parameter = 0.1
    Kd: Parameter = 0.3
    V1P: Parameter = 0.4
    V2P: Parameter = 0.3
    V1C: Parameter = 0.6
    V2C: Parameter = 0.1
    V1PC: Parameter = 0.4
    V2PC: Parameter = 0.1
    V3PC: Parameter = 0.4
    V4PC: Parameter = 0.1
    V1B: Parameter = 0.5
    V2B: Parameter = 0.1
    V3B: Parameter = 0.5
    V4B: Parameter = 0.2
    vdPC: Parameter = 0.7
    vdCC: Parameter = 0.7
    vdPCC: Parameter = 0.7
    vdPCN: Parameter = 0.7
    vdBC: Parameter = 0.5
    vdBN: Parameter = 0.6
    vdIN: Parameter = 0.8
    variables: tuple[Variable, ...] = variables_field(
        Variable(name, 0.0, upper, walls=False, unit="nM") for name, upper in RANGES.items()
    )
    initial: Mapping[str, Any] = initial_field(dict.fromkeys(RANGES, Uniform(0.0, 1.0)))

    time_unit: ClassVar[str] = "h"
    max_step: ClassVar[float | None] = 0.1
    light_level: ClassVar[float | None] = 0.1
    positive: ClassVar[tuple[str, ...]] = (
        *("tau", "KAP", "KAC", "KIB", "KmP", "KmC", "KmB", "Kp", "Kdp", "Kd"),
    )
    signal_names: ClassVar[tuple[str, ...]] = ("F",)
    nonnegative: ClassVar[tuple[str, ...]] = (
        *("K", "n", "m", "vsP", "vsC", "vsB", "vmP", "vmC", "vmB"),
        *("kdmp", "kdmc", "kdmb", "ksP", "ksC", "ksB", "k1", "k2", "k3"),
        *("k4", "k5", "k6", "k7", "k8", "kdn", "kdnc", "V1P", "V2P"),
        *("V1C", "V2C", "V1PC", "V2PC", "V3PC", "V4PC", "V1B", "V2B", "V3B"),
        *("V4B", "vdPC", "vdCC", "vdPCC", "vdPCN", "vdBC", "vdBN", "vdIN"),
    )

    def signal(self, state: State) -> tuple[jax.Array]:
        return (state[0],)

    def drift(self, time: jax.Array, state: State, field: Field) -> list[jax.Array]:
        Mp, Mc, Mb, Pc, Cc, Pcp, Ccp, PCc, PCn, PCcp, PCnp, Bc, Bcp, Bn, Bnp, In = state

        def phosphorylation(
            on: Parameter, plain: jax.Array, off: Parameter, marked: jax.Array
        ) -> Any:
            return on * saturation(plain, self.Kp) - off * saturation(marked, self.Kdp)

        def loss(most: Parameter, level: jax.Array) -> jax.Array:
            return most * saturation(level, self.Kd) + self.kdn * level

        per = phosphorylation(self.V1P, Pc, self.V2P, Pcp)
        cry = phosphorylation(self.V1C, Cc, self.V2C, Ccp)
        pair = phosphorylation(self.V1PC, PCc, self.V2PC, PCcp)
        nuclear_pair = phosphorylation(self.V3PC, PCn, self.V4PC, PCnp)
        bmal = phosphorylation(self.V1B, Bc, self.V2B, Bcp)
        nuclear_bmal = phosphorylation(self.V3B, Bn, self.V4B, Bnp)
        pairing, binding = self.k3 * Pc * Cc - self.k4 * PCc, self.k7 * Bn * PCn - self.k8 * In
        pair_entry, bmal_entry = self.k1 * PCc - self.k2 * PCn, self.k5 * Bc - self.k6 * Bn
        activator = power(Bn, self.n)
        made = (
            self.vsP * saturation(activator, self.KAP**self.n),
            self.vsC * saturation(activator, self.KAC**self.n),
            self.vsB / (1 + power(Bn / self.KIB, self.m)),
        )
        rates = [
            made[0] - self.vmP * saturation(Mp, self.KmP) - self.kdmp * Mp,
            made[1] - self.vmC * saturation(Mc, self.KmC) - self.kdmc * Mc,
            made[2] - self.vmB * saturation(Mb, self.KmB) - self.kdmb * Mb,
            self.ksP * Mp - per - pairing - self.kdn * Pc,
            self.ksC * Mc - cry - pairing - self.kdnc * Cc,
            per - loss(self.vdPC, Pcp),
            cry - loss(self.vdCC, Ccp),
            pairing - pair - pair_entry - self.kdn * PCc,
            pair_entry - nuclear_pair - binding - self.kdn * PCn,
            pair - loss(self.vdPCC, PCcp),
            nuclear_pair - loss(self.vdPCN, PCnp),
            self.ksB * Mb - bmal - bmal_entry - self.kdn * Bc,
            bmal - loss(self.vdBC, Bcp),
            bmal_entry - nuclear_bmal - binding - self.kdn * Bn,
            nuclear_bmal - loss(self.vdBN, Bnp),
            binding - loss(self.vdIN, In),
        ]
        first, *others = (rate * (1 / self.tau) for rate in rates)
        return [first + self.K * field[0] + self.L, *others]
