"""Whether the hot loops compile to SIMD, for this CPU and for an x86 with no AVX-512: python
benchmarks/vectors.py

Each CPU gets a fresh process and cache, in which it races.
"""

import os
import re
import subprocess
import sys
import tempfile

CPUS = {"this": {}, "Haswell": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}}
ARITHMETIC = re.compile(
    r"^\s+v?(?:add|sub|mul|div|sqrt|min|max|fn?m(?:add|sub)\d+)([ps])[sd]\s", re.MULTILINE
)


def report(cpu: str) -> None:
    import f0_agents
    from f0_agents.formulazero import choice
    from f0_agents.formulazero.flows import flow
    from f0_agents.formulazero.trajectory import goals
    from f0_gym.envs import scaling
    from f0_gym.sim import lidar, observe

    result = f0_agents.race(["ppo", "formulazero"], lidar={"noise": 0.01})
    times = ", ".join(f"{car.time:.3f} s" if car.time else "no finish" for car in result.cars)
    hot = (
        lidar.cast_scans,
        lidar._clip_beams,
        observe._spoil_scan,
        scaling._scale,
        flow._run,
        goals.lay_out,
        choice._meet,
    )
    for kernel in hot:
        # One that only other kernels call has no machine code of its own yet.
        kernel.compile(next(iter(kernel._parts)))
        code = next(iter(kernel.inspect_asm().values()))
        kinds = ARITHMETIC.findall(code)
        widest = next((name for name in ("zmm", "ymm", "xmm") if name in code), "none")
        uses_avx512 = bool(re.search(r"%(zmm|k[1-7])", code))
        print(
            f"| {cpu} | `{kernel.__name__}` | {kinds.count('p')} | {kinds.count('s')} | {widest} "
            f"| {uses_avx512} |"
        )
    print(f"The race on {cpu}: {times}")


def main() -> None:
    print(
        "| CPU | Kernel | Packed instructions | Scalar | Widest register | AVX-512 "
        "|\n|---|---|---|---|---|---|",
        flush=True,
    )
    for cpu, variables in CPUS.items():
        with tempfile.TemporaryDirectory() as cache:
            environment = {**os.environ, **variables, "F0_CACHE_DIR": cache}
            environment["F0_COMPILE_WORKERS"] = "0"  # code from the cache cannot be inspected
            subprocess.run([sys.executable, __file__, cpu], env=environment, check=True)


if __name__ == "__main__":
    report(sys.argv[1]) if len(sys.argv) > 1 else main()
