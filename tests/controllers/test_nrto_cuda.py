"""The GPU back end: what can be shown without a GPU, and parity tests that run where one exists."""

import importlib
import inspect
import operator
import os
import re
import shutil
import sys

import cvxpy as cp
import numpy as np
import pytest

from shieldgym.controllers.nrto import solve
from shieldgym.controllers.nrto.backend import Backend, backend_for
from shieldgym.controllers.nrto.cuda import KERNEL_NAME, KERNEL_SOURCE
from shieldgym.controllers.nrto.solver import blas_threads, inner_solver
from shieldgym.controllers.nrto.subproblem import Subproblem, WorkingSet
from shieldgym.errors import DeviceError, InputError, MissingExtraError
from shieldgym.models.robust.linearisation import Linearisation
from tests.support.cuda_host import strict_cupy
from tests.support.cuda_host.kernel import LaunchError, build
from tests.support.cuda_host.strict_cupy import DeviceArray, HostTransferError, StrictCupy
from tests.support.nrto_reference import cvxpy_subproblem, unicycle_problem

SOLVERS = ("full-admm", "dr")
INPUTS, RADIUS = np.tile([1.3, 0.0], (10, 1)), 5.0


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
def emulated(compiler, stand_in):
    return backend_for("cuda")


@pytest.fixture
def gpu(cupy):
    if not cupy.cuda.is_available():
        pytest.skip("needs an NVIDIA GPU")
    return backend_for("cuda")


@pytest.fixture(params=["emulated", "gpu"])
def backend(request):
    return request.getfixturevalue(request.param)


def random_cones(count, width):
    """Inside, on the edge, outside, on the polar cone's edge and within it, each under each cap."""
    generator, rows = np.random.default_rng(width), np.arange(count)
    vectors = generator.normal(size=(count, width)) * 10 ** generator.uniform(-1, 1, (count, 1))
    lengths = np.linalg.norm(vectors, axis=1)
    heights = lengths * np.array([0.3, 2, 1, 0, -0.6, -1, -3])[rows % 7]
    return heights, vectors, (lengths + 0.01) * np.array([np.inf, 0.1, 1.5, 0])[rows % 4]


def project(backend, *arrays):
    return [backend.download(part) for part in backend.project(*map(backend.upload, arrays))]


def assert_same(got, expected, tolerance=1e-12):
    for one, other in zip(got, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance, equal_nan=False)


def launch(source, threads=128, backwards=False):
    heights, vectors, caps = cones = random_cones(29, 45)
    results = np.full_like(heights, np.nan), np.full_like(vectors, np.nan)
    arguments = (heights, vectors, caps, *results, np.int64(29), np.int64(45))
    build(source, KERNEL_NAME)((29 * 32 // threads + 1,), (threads,), arguments, backwards)
    return results, Backend().project(*cones)


def subproblem(columns):
    return Subproblem(Linearisation(unicycle_problem(10, columns), INPUTS), RADIUS, 1e3)


@pytest.mark.slow
def test_nvrtc_compiles_the_kernel_for_every_architecture_without_a_warning(cupy):
    nvrtc = cupy.cuda.nvrtc
    architectures = nvrtc.getSupportedArchs()
    assert min(architectures) == 75  # the limit that the docs and the error state
    for architecture in architectures:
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
        parameters = re.search(rf"\.entry {KERNEL_NAME}\((.*?)\)", assembly, re.DOTALL)[1]
        assert re.findall(r"\.param \.[ub](\d+)", parameters) == ["64"] * 7


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("threads", [32, 96, 1024])
def test_the_kernel_depends_on_neither_block_size_nor_lane_order(compiler, threads, backwards):
    assert_same(*launch(KERNEL_SOURCE, threads, backwards))


@pytest.mark.parametrize(
    ("right", "wrong", "error", "message"),
    [
        ("cone >= count", "cone >= count || lane == 7", LaunchError, "a lane returned"),
        ("cone >= count", "cone > count", LaunchError, "a write outside"),
        ("0xffffffffu", "0xffffu", LaunchError, "mask"),
        ("distance > 0", "distance > 1", AssertionError, "Not equal"),
    ],
)
def test_the_harness_catches_a_broken_kernel(compiler, right, wrong, error, message):
    with pytest.raises(error, match=message):
        assert_same(*launch(KERNEL_SOURCE.replace(right, wrong)))


@pytest.mark.parametrize("width", [0, 1, 31, 32, 33, 434, 4214])
def test_the_projection_matches_the_cpu(backend, width):
    for count in (0, 1, 4, 5, 57):
        cones = random_cones(count, width)
        assert_same(project(backend, *cones), Backend().project(*cones))


def test_the_projection_minimises_distance_plus_capped_violation(backend):
    heights, vectors, caps = cones = random_cones(28, 35)
    t, y, excess = cp.Variable(28), cp.Variable((28, 35)), cp.Variable(28, nonneg=True)
    distance, hard = cp.sum_squares(t - heights) + cp.sum_squares(y - vectors), np.isinf(caps)
    best = cp.Problem(
        cp.Minimize(0.5 * distance + np.where(hard, 0, caps) @ excess),
        [cp.SOC(t + excess, y, axis=1), excess[hard] == 0],
    ).solve("CLARABEL")
    t.value, y.value = project(backend, *cones)
    violation = np.maximum(np.linalg.norm(y.value, axis=1) - t.value, 0)
    assert violation[hard].max() < 1e-12
    assert 0.5 * distance.value + caps[~hard] @ violation[~hard] == pytest.approx(best, rel=1e-7)


def test_a_zero_vector_stays_zero(backend):
    got = project(backend, np.array([1.0, 0, -2, -2]), np.zeros((4, 3)), np.array([9, 9, 9, 0.5]))
    assert_same(got, ([1, 0, 0, -1.5], np.zeros((4, 3))), 0)


def test_nan_is_neither_hidden_nor_spread_to_other_cones(backend):
    heights, vectors, caps = random_cones(6, 40)
    heights[1] = vectors[4, 35] = np.nan
    broken = np.isnan(np.column_stack(project(backend, heights, vectors, caps))).any(axis=1)
    assert np.flatnonzero(broken).tolist() == [1, 4]


def test_views_are_projected_by_value_and_left_unchanged(backend):
    heights, vectors, caps = cones = random_cones(9, 40)
    pairs, columns = backend.upload(np.column_stack([heights, caps])), backend.upload(vectors.T)
    views = pairs[:, 0], columns.T, pairs[:, 1]
    assert_same(map(backend.download, backend.project(*views)), Backend().project(*cones))
    assert_same(map(backend.download, views), cones, 0)


def test_single_precision_is_converted_before_the_launch(backend):
    cones = [part.astype(np.float32) for part in random_cones(9, 40)]
    got = backend.project(*map(backend.xp.asarray, cones))
    assert_same(map(backend.download, got), Backend().project(*(a.astype(float) for a in cones)))


@pytest.mark.parametrize("shapes", [(3, (4, 2), 4), (4, (4, 2), 1), (4, 4, 4)])
def test_mismatched_shapes_are_refused(backend, shapes):
    with pytest.raises(InputError, match=r"must have shapes \(m,\), \(m, n\) and \(m,\)"):
        backend.project(*map(backend.xp.zeros, shapes))


@pytest.mark.parametrize("count", [1, 4, 5, 130])
def test_a_projection_is_one_launch_with_no_idle_block_and_no_transfer(emulated, stand_in, count):
    emulated.project(stand_in.ones(count), stand_in.ones((count, 3)), stand_in.ones(count))
    [((blocks,), (threads,))] = stand_in.launches
    assert (blocks - 1) * threads < 32 * count <= blocks * threads
    assert stand_in.uploads == stand_in.downloads == []


@pytest.mark.parametrize("columns", [None, 2, 12])
@pytest.mark.parametrize("name", SOLVERS)
def test_cold_and_warm_iterates_match_the_cpu(backend, name, columns):
    problem, budget = subproblem(columns), {"full-admm": 60, "dr": 3}[name]
    solvers = [inner_solver(name, device, max_iterations=budget) for device in ("cuda", "cpu")]
    nearest = np.argsort(-problem.linear.values)
    for count, trust in ((7, False), (10, True)):
        cones = problem.cones(WorkingSet(np.sort(nearest[:count]), trust))
        with blas_threads(problem.problem):
            got, expected = (solver(cones) for solver in solvers)
        assert np.abs(expected.gains).max() > 1e-4
        assert_same(got, expected, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_the_device_reaches_the_optimum_of_the_papers_subproblem(backend, name):
    problem = subproblem(2)
    with blas_threads(problem.problem):
        step = problem.solve(inner_solver(name, "cuda"), WorkingSet(), 5e-4)
    assert step.converged
    assert step.worst.max() < 1e-3
    reference = cvxpy_subproblem(problem.problem, INPUTS, RADIUS).solve("CLARABEL")
    assert step.objective == pytest.approx(reference, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_a_whole_solve_matches_the_cpu(backend, name):
    got, expected = (
        solve(unicycle_problem(5), solver=name, device=device, guess=INPUTS[0])
        for device in ("cuda", "cpu")
    )
    assert got.status == expected.status == "converged"
    assert got.cost == pytest.approx(expected.cost, rel=1e-4)
    assert_same((got.inputs, got.gains), (expected.inputs, expected.gains), 1e-2)


@pytest.mark.parametrize(
    ("name", "budgets", "launches_per_read"), [("full-admm", (20, 120), 10), ("dr", (1, 7), 1)]
)
def test_the_loop_uploads_nothing_and_downloads_only_residuals(
    compiler, stand_in, name, budgets, launches_per_read
):
    cones, runs = subproblem(None).cones(WorkingSet(np.arange(8), trust=True)), []
    logs = stand_in.uploads, stand_in.downloads, stand_in.launches
    for budget in budgets:
        solver = inner_solver(name, "cuda", tolerance=0.0, max_iterations=budget)
        assert solver(cones).iterations == budget
        arrays = [size for size in stand_in.downloads if size > 4]
        runs.append((stand_in.uploads.copy(), arrays, *map(len, logs[1:])))
        for log in logs:
            log.clear()
    short, long = runs
    assert short[:2] == long[:2]
    assert 0 < (long[2] - short[2]) * launches_per_read <= long[3] - short[3]


@pytest.mark.parametrize(
    "leak",
    [
        *(float, bool, list, np.asarray, np.linalg.norm),
        lambda x: x + np.ones(1),
        lambda x: np.ones(1) @ x,
        lambda x: x * [1.0],
        lambda x: x[x > 0],
        lambda x: max(x[0], 0.0),
        lambda x: StrictCupy().maximum(x, np.ones(1)),
        lambda x: StrictCupy().stack([x[0], 1.0]),
    ],
)
def test_the_stand_in_refuses_implicit_transfers(leak):
    with pytest.raises(HostTransferError):
        leak(StrictCupy().ones(1))


def test_the_stand_in_offers_only_what_cupy_has(cupy):
    offered, stand_in = strict_cupy.FUNCTIONS | strict_cupy.TRANSFERS, StrictCupy()
    for name, keywords in offered.items():
        function = operator.attrgetter(name)(cupy)
        assert callable(function)
        assert all(keyword in inspect.signature(function).parameters for keyword in keywords)
    assert set(vars(DeviceArray)) - set(dir(cupy.ndarray)) <= {
        "__dict__",
        "__weakref__",
        "__index__",
    }
    for module in ("runtime", "compiler"):
        assert set(vars(getattr(stand_in.cuda, module))) <= set(dir(getattr(cupy.cuda, module)))
    kernel = cupy.RawKernel(KERNEL_SOURCE, KERNEL_NAME)
    assert kernel.name == KERNEL_NAME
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


@pytest.mark.parametrize("library", ["cuBLAS", "cuSOLVER"])
def test_the_error_names_a_missing_library(stand_in, library):
    def load(self):
        raise ImportError("cannot open shared object file")

    stand_in.cuda = type("Cuda", (), vars(stand_in.cuda) | {library.lower(): property(load)})()
    with pytest.raises(DeviceError, match=rf"needs {library}.*pip install"):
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
