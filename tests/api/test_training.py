"""What training code needs: batches, gradients through the solve, and PyTorch's habits."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import lddmm_torch as lt

TIGHT = lt.GaussNewton(tolerance=1e-13, max_iterations=100)


def test_a_batch_with_its_own_templates_angles_and_weights_gives_what_a_loop_gives(scan):
    items = [scan(seed=seed, span=span) for seed, span in ((1, 180), (2, 120))]
    templates, sinograms = (torch.stack([item[k] for item in items]) for k in (0, 1))
    projector = lt.Projector(lt.ParallelBeam([item[2].geometry.angles_deg for item in items], 48), (32, 32))
    for weights in ("auto", templates.new_tensor([10, 1000])):
        batch = lt.reconstruct(templates, sinograms, projector, weight=weights)
        for index, item in enumerate(items):
            alone = lt.reconstruct(*item[:3], weight=weights if isinstance(weights, str) else weights[index])
            torch.testing.assert_close(batch.image[index], alone.image)
            torch.testing.assert_close(batch[index].velocity, alone.velocity)
            assert (batch.weight[index], len(batch.history[index])) == (alone.weight, len(alone.history))
    torch.testing.assert_close(batch.deformation.warp_image(templates), batch.image)
    torch.testing.assert_close(batch.uncertainty()[1], alone.uncertainty())


def test_one_template_serves_several_batch_axes(scan):
    template, sinogram, projector, _ = scan()
    result = lt.reconstruct(template, sinogram.expand(2, 1, -1, -1), projector, weight=100)
    assert result.image.shape == (2, 1, 32, 32)
    assert result.status == (("converged",), ("converged",))
    assert result.diagnose() == []


@pytest.mark.parametrize("pde", ["transport", "continuity"])
def test_channels_share_one_deformation(pde, scan):
    template, sinogram, projector, _ = scan()
    alone = lt.reconstruct(template, sinogram, projector, pde=pde, weight=100)
    both = [torch.stack([array, 0.5 * array]) for array in (template, sinogram)]
    result = lt.reconstruct(*both, projector, pde=pde, weight=100, channels=True)
    assert result.velocity.shape == alone.velocity.shape
    torch.testing.assert_close(result.image, torch.stack([alone.image, 0.5 * alone.image]), rtol=0, atol=0.02)


@pytest.mark.parametrize("options", [{}, {"distance": "ssd", "pde": lt.Continuity(2)}], ids=["transport", "continuity"])
def test_gradients_agree_with_finite_differences_on_a_noisy_problem(options, scan):
    template, sinogram, projector, target = scan((24, 24), noise=0.05, dtype=torch.float64)
    inputs = {"template": template, "sinogram": sinogram, "weight": template.new_tensor(300)}
    inputs["data_weights"] = torch.ones_like(sinogram)

    def loss(changed):
        image = lt.reconstruct(projector=projector, solver=TIGHT, **options, **inputs | changed).image
        return (image - target).square().sum()

    tracked = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    loss(tracked).backward()
    for name, value in inputs.items():
        gradient = tracked[name].grad
        step = gradient / gradient.abs().max() * value.abs().max() * 2e-3
        difference = (loss({name: value + step}) - loss({name: value - step})) / 2
        assert float((gradient * step).sum()) == pytest.approx(float(difference), rel=0.05), name


def test_gradients_reach_the_parameters_of_an_operator(scan):
    template, sinogram, projector, target = scan((16, 16), dtype=torch.float64)

    def loss(offset):
        result = lt.reconstruct(template, sinogram, lambda image: projector(image) + offset, weight=300, solver=TIGHT)
        return (result.image - target).square().sum()

    offset = template.new_tensor(0.1).requires_grad_()
    difference = (loss(0.101) - loss(0.099)) / 0.002
    assert float(torch.autograd.grad(loss(offset), offset)[0]) == pytest.approx(float(difference), rel=0.05)


def test_the_graph_does_not_grow_with_the_iterations(scan):
    template, sinogram, projector, _ = scan()

    grids = lt.Discretization(smooth=True)

    def nodes(solver):
        result = lt.reconstruct(
            template.requires_grad_(), sinogram, projector, weight=30, solver=solver, discretization=grids
        )
        seen, todo = set(), [result.image.grad_fn]
        while todo:
            if (node := todo.pop()) is not None and node not in seen:
                seen.add(node)
                todo += [parent for parent, _ in node.next_functions]
        return len(seen), len(result.history)

    short, long = nodes(lt.GaussNewton(tolerance=0.5)), nodes(TIGHT)
    assert short[0] == long[0]
    assert short[1] < long[1]


def test_the_layer_learns_its_weight_and_survives_copies(scan):
    template, sinogram, projector, target = scan()
    layer = lt.ReconstructionLayer(projector, 5000.0, learn_weight=True).to(template.device)
    image = layer(template, sinogram.expand(2, -1, -1))
    (image - target).square().sum().backward()
    assert layer.log_weight.grad > 0
    restored = lt.ReconstructionLayer(projector).to(template.device)
    restored.load_state_dict(layer.state_dict())
    assert not list(restored.parameters())
    for twin in (restored, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(twin(template, sinogram), image[0])


@pytest.mark.parametrize("options", [{}, {"pde": "continuity", "source": True}], ids=["default", "all"])
def test_every_mode_gives_the_same_result(options, scan, device):
    template, sinogram, projector, _ = scan((48, 48))

    def everything():
        result = lt.reconstruct(template.clone(), sinogram.clone(), projector, weight=300, **options)
        return result.image, result.uncertainty(4), len(result.diagnose())

    expected = everything()
    for mode in (torch.inference_mode(), torch.autocast(device.type), torch.device("meta")):
        with mode:
            found = everything()
        torch.testing.assert_close(found, expected, rtol=0, atol=0 if device.type == "cpu" else 0.02)


def test_a_whole_solve_and_its_gradient_make_no_tensor_without_a_device(scan):
    template, sinogram, projector, _ = scan((12, 12, 12), views=3)
    with torch.device("meta"):
        lt.reconstruct(template, sinogram.requires_grad_(), projector).image.square().sum().backward()
    assert sinogram.grad.device == template.device
    assert sinogram.grad.any()


def test_a_solve_leaves_the_global_state_alone_and_is_deterministic(scan):
    inputs = [x.cpu() if torch.is_tensor(x) else x for x in scan()[:3]]
    state, first = torch.get_rng_state(), lt.reconstruct(*inputs)
    torch.use_deterministic_algorithms(True)
    try:
        second = lt.reconstruct(*inputs)
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(first.image, second.image, rtol=0, atol=1e-3)
    torch.testing.assert_close(pickle.loads(pickle.dumps(first)).uncertainty(), first.uncertainty())


def test_solves_run_in_data_loader_workers(scan):
    template, sinogram, projector = (x.cpu() if torch.is_tensor(x) else x for x in scan()[:3])
    layer = lt.ReconstructionLayer(projector)
    loader = torch.utils.data.DataLoader([sinogram], num_workers=1, collate_fn=lambda items: layer(template, items[0]))
    torch.testing.assert_close(next(iter(loader)), layer(template, sinogram), rtol=0, atol=1e-2)


@pytest.mark.slow
def test_the_import_is_lean_and_changes_no_global_state():
    code = """
import sys, warnings, torch
def state():
    return (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled(), list(warnings.filters),
            torch.get_rng_state().tolist(), torch.are_deterministic_algorithms_enabled())
before = state()
import lddmm_torch
print(state() == before, [name for name in ("hydra", "omegaconf", "matplotlib", "scipy") if name in sys.modules])
"""
    ended = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=Path(lt.__file__).parents[1]
    )
    assert ended.stdout.strip() == "True []", ended.stderr


def test_the_other_packages_load_on_first_use():
    assert {"io", "datasets", "baselines"} <= set(dir(lt))
    assert lt.__getattr__("baselines").tv.__name__ == "tv"
    with pytest.raises(AttributeError, match="nothing"):
        lt.nothing  # noqa: B018
