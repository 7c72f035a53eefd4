"""The GPU back end: what can be shown without a GPU, and parity tests that run where one exists."""

import importlib
import inspect
import os
import re
import shutil
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym.controllers.nrto import cuda, helpers, packing, solve, solve_many
from shieldgym.controllers.nrto.backend import backend_for
from shieldgym.controllers.nrto.cuda import KERNEL_SOURCE, Device
from shieldgym.controllers.nrto.subproblem import Subproblem, WorkingSet
from shieldgym.controllers.nrto.task import inner_solver
from shieldgym.errors import DeviceError, InputError, MissingExtraError
from shieldgym.models.robust.linearisation import Linearisation
from tests.support.cuda_host import strict_cupy
from tests.support.cuda_host.kernel import LaunchError
from tests.support.cuda_host.strict_cupy import StrictCupy
from tests.support.nrto_reference import (
    arm_problem,
    cvxpy_subproblem,
    swing_problem,
    unicycle_problem,
)

SOLVERS = ("full-admm", "dr")
INPUTS, RADIUS = np.tile([1.3, 0.0], (10, 1)), 0.85
BUDGETS = {"full-admm": 120, "dr": 11}  # past two chances for ρ to change


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture
def cupy():
    """The real one, which needs no GPU to import."""
    try:
        return importlib.import_module("cupy")
    except ImportError as error:
        unavailable(f"CuPy cannot be imported: {error}")


@pytest.fixture
def compiler():
    if sys.platform != "linux" or not shutil.which("g++"):
        unavailable("the host build of the kernel needs g++ on Linux")


@pytest.fixture
def stand_in(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", StrictCupy())
    return sys.modules["cupy"]


@pytest.fixture
def emulated(compiler, stand_in, monkeypatch):
    """Two warps show every kind of exchange, and take a quarter of the time of eight."""
    monkeypatch.setattr(cuda, "THREADS", 64)
    return stand_in


@pytest.fixture
def gpu(cupy):
    if not cupy.cuda.is_available():
        pytest.skip("needs an NVIDIA GPU")


@pytest.fixture(params=["emulated", "gpu"])
def device(request):
    request.getfixturevalue(request.param)


def subproblem(columns):
    return Subproblem(Linearisation(unicycle_problem(10, columns), INPUTS), RADIUS, 1e3)


def nearest(problem, count, trust):
    return problem.cones(WorkingSet(np.sort(np.argsort(-problem.linear.values)[:count]), trust))


def mixed_cones():
    """Each form of the gain system, with and without the trust region, in different sizes."""
    forms = (None, 7, False), (None, 37, True), (2, 10, True), (12, 9, False)
    return [nearest(subproblem(columns), count, trust) for columns, count, trust in forms]


def on_device(name, batch, solvers=None, **options):
    solvers = solvers or [inner_solver(name, **options) for _ in batch]
    begun = [solver.begin(cones) for solver, cones in zip(solvers, batch, strict=True)]
    packed = [packing.pack(solver, *pair) for solver, pair in zip(solvers, begun, strict=True)]
    return [
        solver.end(cones, data, packing.unpack(result, start))
        for solver, cones, (data, start), result in zip(
            solvers, batch, begun, Device(name).run(packed), strict=True
        )
    ]


def assert_same(got, expected, tolerance=1e-7):
    for one, other in zip(got, expected, strict=True):
        assert_allclose(one, other, rtol=tolerance, atol=tolerance, equal_nan=False)


def assert_match_the_cpu(name, batch, budget):
    for answer, cones in zip(on_device(name, batch, max_iterations=budget), batch, strict=True):
        assert_same(answer, inner_solver(name, max_iterations=budget)(cones))


@pytest.mark.slow
def test_nvrtc_compiles_the_kernels_for_every_generation_without_a_warning(cupy):
    nvrtc = cupy.cuda.nvrtc
    architectures = nvrtc.getSupportedArchs()
    assert min(architectures) == 75  # the limit that the docs and the error state
    for architecture in {one // 10: one for one in sorted(architectures)[::-1]}.values():
        program = nvrtc.createProgram(KERNEL_SOURCE, "kernel.cu", (), ())
        try:
            nvrtc.compileProgram(program, ("-std=c++17", "-ftz=true", f"-arch=sm_{architecture}"))
            binary, assembly = nvrtc.getCUBIN(program), nvrtc.getPTX(program).decode()
        finally:
            log = nvrtc.getProgramLog(program)
            nvrtc.destroyProgram(program)
            assert not log
        assert binary.startswith(b"\x7fELF")
        assert "shfl.sync.bfly" in assembly
        for name in ("full_admm", "dr"):
            entry = re.search(rf"\.entry {name}\((.*?)\)\s*\.maxntid (\d+)", assembly, re.DOTALL)
            assert re.findall(r"\.param \.[ub](\d+)", entry[1]) == ["64"] * 6
            assert int(entry[2]) == cuda.THREADS


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_cold_and_warm_iterates_of_a_mixed_batch_match_the_cpu(device, name):
    problems = [subproblem(columns) for columns in (None, 2, 12)]
    here, there = (
        [inner_solver(name, max_iterations=BUDGETS[name]) for _ in problems] for _ in "ab"
    )
    rhos = set()
    for count, trust in ((7, False), (10, True), (37, True)):
        batch = [nearest(problem, count, trust) for problem in problems]
        for answer, solver, cones in zip(on_device(name, batch, there), here, batch, strict=True):
            expected = solver(cones)
            assert np.abs(expected.gains).max() > 1e-4
            assert_same(answer, expected, 1e-6)
            rhos.add(solver.begin(cones)[1].rho)
    assert len(rhos) > 1, "the device never had to factorise again"


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_a_subproblem_of_the_arms_size_matches_the_cpu_in_blocks_of_full_size(
    compiler, stand_in, name
):
    problem = arm_problem()
    linear = Linearisation(problem, solve(problem, "nominal").inputs)
    assert_match_the_cpu(name, [nearest(Subproblem(linear, 0.5), 24, True)], BUDGETS[name] // 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_the_order_of_threads_and_the_length_of_a_launch_change_no_bit(emulated, monkeypatch, name):
    expected = on_device(name, mixed_cones(), max_iterations=BUDGETS[name])
    emulated.backwards = True
    monkeypatch.setattr(cuda, "ITERATIONS_PER_LAUNCH", 7)
    assert_equal(on_device(name, mixed_cones(), max_iterations=BUDGETS[name]), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "wrong", "error", "message"),
    [
        ("body(i);\n    __syncthreads();", "body(i);", AssertionError, "Not equal"),
        (
            "total = warp_sum(total);\n        if",
            "if (lane) warp_sum(total);\n if",
            LaunchError,
            "lanes",
        ),
        ("--budget) {", "--budget) { if (threadIdx.x >= 32) return;", LaunchError, "warps"),
        ("statuses + blockIdx.x", "statuses + blockIdx.x + 1", LaunchError, "a write outside"),
        ("*row[7]", "*row[8]", DeviceError, "disagree"),
    ],
)
def test_the_harness_catches_a_broken_kernel(emulated, monkeypatch, right, wrong, error, message):
    assert KERNEL_SOURCE.count(right) == 1
    monkeypatch.setattr(cuda, "KERNEL_SOURCE", KERNEL_SOURCE.replace(right, wrong))
    with pytest.raises(error, match=message):
        assert_match_the_cpu("full-admm", mixed_cones(), 20)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_nan_stops_its_own_subproblem_at_once_and_reaches_no_other(device, name):
    batch = mixed_cones()
    expected = on_device(name, batch, max_iterations=BUDGETS[name])
    batch[1] = batch[1]._replace(values=batch[1].values * np.nan)
    answers = on_device(name, batch, max_iterations=BUDGETS[name])
    broken, _ = answers.pop(1), expected.pop(1)
    assert not broken.converged
    assert broken.iterations == inner_solver(name)(batch[1]).iterations <= 10
    assert_equal(answers, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_the_device_reaches_the_optimum_of_the_papers_subproblem(device, name):
    problem, solvers = subproblem(2), [inner_solver(name)]
    step = problem.solve(lambda cones: on_device(name, [cones], solvers)[0], WorkingSet(), 5e-4)
    assert step.converged
    assert step.worst.max() < 1e-3
    reference = cvxpy_subproblem(problem.problem, INPUTS, RADIUS).solve("CLARABEL")
    assert step.objective == pytest.approx(reference, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_whole_solves_match_the_cpu_beside_an_infeasible_one(device, name):
    problems, guesses = (
        [unicycle_problem(5), swing_problem(50.0), swing_problem(1.0)],
        [INPUTS[0], None, None],
    )
    policies = solve_many(problems, "nrto-le", solver=name, device="cuda", guesses=guesses, jobs=1)
    assert [policy.robust for policy in policies] == [True, False, True]
    for got, problem, guess in zip(policies, problems, guesses, strict=True):
        expected = solve(problem, "nrto-le", solver=name, guess=guess)
        assert got.status == expected.status
        assert got.cost == pytest.approx(expected.cost, rel=1e-4)
        assert_same((got.inputs, got.margins), (expected.inputs, expected.margins), 1e-3)
    alone = solve(problems[2], "nrto-le", solver=name, device="cuda")
    assert_equal(vars(alone), vars(policies[2]))


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_launches_and_transfers_do_not_grow_with_the_batch_and_memory_grows_linearly(
    emulated, name
):
    logs = []
    for count in (1, 5):
        emulated.log.clear()
        solve_many([swing_problem(1.0)] * count, solver=name, device="cuda", jobs=1)
        logs.append(emulated.log.copy())
    assert logs[1] == [(kind, 5 * size) for kind, size in logs[0]]
    # Each round is an upload, a launch for each look at the statuses, and the results' download.
    assert re.fullmatch("(ueee(ld)+d)+", "".join(kind[0] for kind, _ in logs[0]))


@pytest.mark.slow
def test_a_long_run_sends_back_one_number_for_each_problem_and_launch(emulated):
    answers = on_device("full-admm", mixed_cones()[:2], tolerance=0.0, max_iterations=1200)
    assert [answer.iterations for answer in answers] == [1200, 1200]
    assert emulated.log[4:-1] == [("launch", 2), ("download", 2)] * 3


@pytest.mark.slow
def test_helpers_share_the_hosts_work_and_change_no_result(emulated, monkeypatch):
    monkeypatch.setattr(helpers, "START_SECONDS", 1e-9)
    problems = [swing_problem(1.0), swing_problem(50.0), swing_problem(0.5)]
    expected, log = solve_many(problems, device="cuda", jobs=1), emulated.log.copy()
    emulated.log.clear()
    received, receive = [], helpers.Helper.receive
    monkeypatch.setattr(
        helpers.Helper, "receive", lambda x: received.append(receive(x)) or received[-1]
    )
    policies = solve_many(problems, device="cuda", jobs=2)
    assert_equal([vars(one) for one in policies], [vars(one) for one in expected])
    assert received[-1][0] is policies[1]
    assert emulated.log == log
    with pytest.raises(InputError, match=r"problems\[1\]: .*NaN or infinite"):
        solve_many([problems[0], swing_problem(np.inf)], device="cuda", jobs=2)


@pytest.mark.slow
def test_a_vector_reset_plans_its_episodes_in_shared_launches(emulated):
    options = {"device": "cuda", "jobs": 1}
    envs = shieldgym.make_vec("Unicycle-v0", 4, "nrto", shield_options=options)
    assert envs.reset(seed=0)[1]["certified"].all()
    assert (
        max(size for kind, size in emulated.log if kind == "launch") == envs.planner.solves - 1 > 1
    )


@pytest.mark.slow
def test_a_batch_that_does_not_fit_says_how_much_it_needs(emulated):
    def refuse(shape):
        raise MemoryError("Out of memory")

    emulated.empty = refuse
    with pytest.raises(DeviceError, match=r"These 2 problems need .* GiB.*Solve fewer at a time"):
        solve_many([swing_problem(1.0)] * 2, device="cuda", jobs=1)


def test_the_stand_in_offers_only_what_cupy_has(cupy):
    stand_in = StrictCupy()
    for name in ("asarray", "empty", "asnumpy"):
        ours, theirs = (
            inspect.signature(getattr(one, name)).parameters for one in (stand_in, cupy)
        )
        assert set(ours) <= set(theirs)
    assert inspect.signature(cupy.empty).parameters["dtype"].default is float
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    for module in ("runtime", "compiler"):
        assert set(vars(getattr(stand_in.cuda, module))) <= set(dir(getattr(cupy.cuda, module)))
    kernel = cupy.RawKernel(KERNEL_SOURCE, "dr")
    assert kernel.name == "dr"
    assert callable(kernel.compile)


def test_without_cupy_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(MissingExtraError, match=r'needs cupy.*pip install "\.\[gpu\]"'):
        solve(unicycle_problem(), device="cuda")


def test_the_real_cupy_without_a_gpu_gives_a_clear_error(cupy):
    if cupy.cuda.is_available():
        pytest.skip("needs a machine without a GPU")
    with pytest.raises(DeviceError, match=r'needs .*NVIDIA.*Use device="cpu"'):
        solve(unicycle_problem(), device="cuda")


@pytest.mark.parametrize(
    ("version", "status", "message"),
    [
        (0, "cudaErrorInsufficientDriver", "no driver is installed"),
        (12040, "cudaErrorInsufficientDriver", r"newer NVIDIA driver.*CUDA 12\.4.*gpu-cuda12"),
        (11080, "cudaErrorInsufficientDriver", r"CUDA 11\.8.*without one\.$"),
        (13000, "cudaErrorNoDevice", r"the driver offers none \(cudaErrorNoDevice"),
    ],
)
def test_the_error_tells_a_missing_driver_from_a_missing_gpu(stand_in, version, status, message):
    def count():
        raise strict_cupy.CUDARuntimeError(status)

    stand_in.cuda.runtime.getDeviceCount = count
    stand_in.cuda.runtime.driverGetVersion = lambda: version
    with pytest.raises(DeviceError, match=message):
        backend_for("cuda")


def test_advice_keeps_to_the_build_of_cupy_that_is_installed(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(MissingExtraError, match=r"\[gpu\].*stops at CUDA 12.*\[gpu-cuda12\]"):
        backend_for("cuda")
    (tmp_path / "cupy_cuda12x-14.0.0.dist-info").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(MissingExtraError, match=r'run: pip install "\.\[gpu-cuda12\]"$'):
        backend_for("cuda")


@pytest.mark.parametrize("error", [strict_cupy.CompileException, RuntimeError])
def test_a_failed_compilation_is_reported_with_its_cause(stand_in, monkeypatch, error):
    def fail(*arguments):
        raise error("the cause")

    monkeypatch.setattr(strict_cupy, "build", fail)
    with pytest.raises(DeviceError, match=r"NVRTC \(the cause\)"):
        backend_for("cuda")
